/* The twin of Families.infer in proteins/fido/. It finishes one family before the next, so its work stays in cache. */
#include <stdlib.h>

#include "lanes.h"

#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
/* Denormal results, which are far below TINY, would be many times slower than zeros. */
#define FLUSH_DENORMALS const unsigned saved_mode = _mm_getcsr(); _mm_setcsr(saved_mode | _MM_FLUSH_ZERO_ON)
#define RESTORE_DENORMALS _mm_setcsr(saved_mode)
#else
#define FLUSH_DENORMALS
#define RESTORE_DENORMALS
#endif

enum { MAX_COUNTED = 32, MAX_ROUNDS = 20 };
#define DAMPING 0.5
#define TOLERANCE 1e-3

/* The arrays of JunctionTree and of Factors. */
struct tree {
    const int64_t *member_bounds, *members, *member_states, *cell_bounds, *separator_bounds, *lookup_bounds, *sources,
        *step_bounds, *steps;
};
struct factors {
    const int64_t *first_rows, *bounds, *variables;
    const double *shares;
};

/* One family's room. Its cells and separator states are counted from those of its first clique. */
struct room {
    int64_t first, last;
    lanes *cells, *separators, *chances, *before, *counts, *present;
    int32_t *offsets;
};

/* For each cell of a clique, how many rows into a lookup's source it reads. */
INLINE void find_offsets(const struct tree *tree, int64_t clique, int64_t lookup, int32_t *offsets) {
    const int64_t *states = tree->member_states + tree->member_bounds[clique];
    const int64_t *steps = tree->steps + tree->step_bounds[lookup];
    int64_t known = 1;
    offsets[0] = 0;
    for (int64_t at = tree->member_bounds[clique + 1] - tree->member_bounds[clique]; at-- > 0; known *= states[at]) {
        const int32_t step = (int32_t)steps[at];
        for (int64_t cell = known; cell < known * states[at]; cell++) offsets[cell] = offsets[cell - known] + step;
    }
}

/* Leaves each cell's chance given its separator state, and sends the clique's message. */
INLINE void sum_out(const struct tree *tree, const struct room *room, int64_t clique, const lanes *tables,
                    const lanes *fields) {
    const int64_t member = tree->member_bounds[clique], states = tree->member_states[member];
    const int64_t width = tree->separator_bounds[clique + 1] - tree->separator_bounds[clique];
    const int64_t origin = tree->separator_bounds[room->first];
    lanes *cells = room->cells + (tree->cell_bounds[clique] - tree->cell_bounds[room->first]);
    lanes *message = room->separators + (tree->separator_bounds[clique] - origin);
    const double *field = fields[tree->members[member]];
    double log_ways = 0;
    for (int64_t state = 0; state < states; state++) {
        if (state && states > 2) log_ways += log_of((double)(states - state) / (double)state);
        lanes start;
        EACH_LANE start[lane] = (double)state * field[lane] + log_ways;
        for (int64_t at = state * width; at < (state + 1) * width; at++) EACH_LANE cells[at][lane] = start[lane];
    }
    for (int64_t lookup = tree->lookup_bounds[clique]; lookup < tree->lookup_bounds[clique + 1]; lookup++) {
        const int64_t row = tree->sources[lookup];
        const lanes *source = row >= 0 ? tables + row : (const lanes *)room->separators + (~row - origin);
        find_offsets(tree, clique, lookup, room->offsets);
        for (int64_t at = 0; at < states * width; at++) {
            const double *term = source[room->offsets[at]];
            EACH_LANE cells[at][lane] += term[lane];
        }
    }
    for (int64_t at = 0; at < width && states == 2; at++) {
        double *absent = cells[at], *present = cells[width + at];
        EACH_LANE {
            const double gap = present[lane] - absent[lane];
            const double lesser = exp_of(larger(smaller(gap, -gap), LOG_TINY)), share = 1 / (1 + lesser);
            const double rest = lesser * share;
            message[at][lane] = larger(absent[lane], present[lane]) + log_of(1 + lesser);
            absent[lane] = gap > 0 ? rest : share;
            present[lane] = gap > 0 ? share : rest;
        }
    }
    for (int64_t at = 0; at < width && states > 2; at++) {
        lanes peak, total = {0};
        EACH_LANE peak[lane] = cells[at][lane];
        for (int64_t cell = at; cell < states * width; cell += width)
            EACH_LANE peak[lane] = larger(peak[lane], cells[cell][lane]);
        for (int64_t cell = at; cell < states * width; cell += width)
            EACH_LANE total[lane] += cells[cell][lane] = exp_of(larger(cells[cell][lane] - peak[lane], LOG_TINY));
        for (int64_t cell = at; cell < states * width; cell += width) EACH_LANE cells[cell][lane] /= total[lane];
        EACH_LANE message[at][lane] = peak[lane] + log_of(total[lane]);
    }
}

/* With the chances of its separator states, a clique gives its variable's odds and its children's chances. */
INLINE void hand_down(const struct tree *tree, const struct room *room, int64_t clique, lanes *odds) {
    const int64_t member = tree->member_bounds[clique], states = tree->member_states[member];
    const int64_t width = tree->separator_bounds[clique + 1] - tree->separator_bounds[clique];
    const int64_t origin = tree->separator_bounds[room->first];
    lanes *cells = room->cells + (tree->cell_bounds[clique] - tree->cell_bounds[room->first]);
    lanes *chances = room->chances + (tree->separator_bounds[clique] - origin), present = {0}, absent = {0};
    if (width == 1) EACH_LANE chances[0][lane] = 1;
    for (int64_t state = 0; state < states; state++) {
        const double share = (double)state / (double)(states - 1);
        lanes *own = cells + state * width, sum = {0};
        for (int64_t at = 0; at < width; at++) EACH_LANE sum[lane] += own[at][lane] *= chances[at][lane];
        EACH_LANE present[lane] += share * sum[lane], absent[lane] += (1 - share) * sum[lane];
    }
    double *result = odds[tree->members[member]];
    EACH_LANE result[lane] = log_of((present[lane] + TINY) / (absent[lane] + TINY));
    for (int64_t lookup = tree->lookup_bounds[clique]; lookup < tree->lookup_bounds[clique + 1]; lookup++) {
        if (tree->sources[lookup] >= 0) continue;
        lanes *child = room->chances + (~tree->sources[lookup] - origin);
        find_offsets(tree, clique, lookup, room->offsets);
        for (int64_t at = 0; at < states * width; at++) {
            double *chance = child[room->offsets[at]];
            EACH_LANE chance[lane] += cells[at][lane];
        }
    }
}

WIDEST static void solve_tree(const struct tree *tree, const struct room *room, const lanes *tables,
                              const lanes *fields, lanes *odds) {
    for (int64_t clique = room->first; clique < room->last; clique++) sum_out(tree, room, clique, tables, fields);
    memset(room->chances, 0, (tree->separator_bounds[room->last] - tree->separator_bounds[room->first]) * sizeof(lanes));
    for (int64_t clique = room->last; clique-- > room->first;) hand_down(tree, room, clique, odds);
}

/* Forward over a loose factor's proteins for the chances of each count, and backward for the messages. */
WIDEST static void send_messages(const struct factors *loose, const struct room *room, int64_t factor,
                                 const lanes *tables, const lanes *odds, const double *pace, lanes *fields,
                                 lanes *messages) {
    const int64_t first = loose->bounds[factor], width = loose->bounds[factor + 1] - first;
    const int64_t top = width < MAX_COUNTED ? width : MAX_COUNTED;
    const lanes *table = tables + loose->first_rows[factor];
    lanes values[MAX_COUNTED + 2], peak, *present = room->present;
    EACH_LANE peak[lane] = table[0][lane], room->counts[0][lane] = 1;
    for (int64_t n = 1; n <= top; n++) EACH_LANE peak[lane] = larger(peak[lane], table[n][lane]);
    for (int64_t n = 0; n <= top; n++)
        EACH_LANE values[n][lane] = exp_of(larger(table[n][lane] - peak[lane], LOG_TINY / 2));
    EACH_LANE values[top + 1][lane] = values[top][lane];

    for (int64_t at = 0; at < width; at++) {
        const double *own = odds[loose->variables[first + at]], *sent = messages[first + at];
        EACH_LANE present[at][lane] = chance_of(own[lane] - sent[lane]);
    }
    for (int64_t at = 0; at + 1 < width; at++) {
        lanes *now = room->counts + at * (top + 1), *next = now + top + 1;
        const double *p = present[at];
        const int64_t most = at < top ? at : top;
        EACH_LANE next[0][lane] = now[0][lane] * (1 - p[lane]);
        for (int64_t n = 1; n <= most; n++)
            EACH_LANE next[n][lane] = now[n][lane] * (1 - p[lane]) + now[n - 1][lane] * p[lane];
        if (most < top) {
            EACH_LANE next[most + 1][lane] = now[most][lane] * p[lane];
        } else {
            EACH_LANE next[top][lane] += now[top][lane] * p[lane];
        }
    }
    for (int64_t at = width; at-- > 0;) {
        const lanes *now = (const lanes *)room->counts + at * (top + 1);
        const double *p = present[at], share = loose->shares[first + at];
        lanes if_absent = {0}, if_present = {0};
        for (int64_t n = 0; n <= at && n <= top; n++) EACH_LANE {
            if_absent[lane] += now[n][lane] * values[n][lane];
            if_present[lane] += now[n][lane] * values[n + 1][lane];
            values[n][lane] = values[n][lane] * (1 - p[lane]) + values[n + 1][lane] * p[lane];
        }
        double *sent = messages[first + at], *field = fields[loose->variables[first + at]];
        EACH_LANE {
            const double change = pace[lane] * (log_of(if_present[lane] / if_absent[lane]) - sent[lane]);
            sent[lane] += change;
            field[lane] += share * change;
        }
    }
}

/* A lane in which no probability has changed stops. Returns whether any goes on. */
WIDEST static int check_lanes(const struct tree *tree, const struct room *room, const lanes *odds, double *pace) {
    lanes change = {0};
    for (int64_t clique = room->first; clique < room->last; clique++) {
        const double *own = odds[tree->members[tree->member_bounds[clique]]];
        double *before = room->before[clique - room->first];
        EACH_LANE {
            const double now = chance_of(own[lane]);
            change[lane] = larger(change[lane], larger(now - before[lane], before[lane] - now));
            before[lane] = now;
        }
    }
    int is_moving = 0;
    for (int lane = 0; lane < LANES; lane++) is_moving |= (pace[lane] *= change[lane] > TOLERANCE) > 0;
    return is_moving;
}

static void solve_family(const struct tree *tree, const struct factors *loose, const struct room *room, int64_t first,
                         int64_t last, const lanes *tables, lanes *fields, lanes *messages, lanes *odds) {
    for (int64_t edge = loose->bounds[first]; edge < loose->bounds[last]; edge++)
        EACH_LANE fields[loose->variables[edge]][lane] += loose->shares[edge] * messages[edge][lane];
    solve_tree(tree, room, tables, (const lanes *)fields, odds);
    if (first == last) return;
    lanes pace = {0};
    memset(room->before, 0, (room->last - room->first) * sizeof(lanes));
    check_lanes(tree, room, (const lanes *)odds, pace);
    EACH_LANE pace[lane] = 1 - DAMPING;
    for (int round = 0; round < MAX_ROUNDS; round++) {
        for (int64_t factor = first; factor < last; factor++)
            send_messages(loose, room, factor, tables, (const lanes *)odds, pace, fields, messages);
        solve_tree(tree, room, tables, (const lanes *)fields, odds);
        if (!check_lanes(tree, room, (const lanes *)odds, pace)) break;
    }
}

/* The largest step in `bounds`, taken at `places` or, without them, everywhere. */
static int64_t widest_step(const int64_t *bounds, const int64_t *places, int64_t count) {
    int64_t widest = 0;
    for (int64_t at = 0; at < count; at++) {
        const int64_t step = places ? bounds[places[at + 1]] - bounds[places[at]] : bounds[at + 1] - bounds[at];
        if (step > widest) widest = step;
    }
    return widest;
}

/* `fields` is overwritten. Returns 1 if there is no memory. */
KERNEL int64_t fido_infer(int64_t families, const int64_t *clique_bounds, const int64_t *factor_bounds,
                          const int64_t *member_bounds, const int64_t *members, const int64_t *member_states,
                          const int64_t *cell_bounds, const int64_t *separator_bounds, const int64_t *lookup_bounds,
                          const int64_t *sources, const int64_t *step_bounds, const int64_t *steps,
                          const int64_t *first_rows, const int64_t *edge_bounds, const int64_t *variables,
                          const double *shares, const lanes *tables, lanes *fields, lanes *messages, lanes *odds) {
    const struct tree tree = {member_bounds, members, member_states, cell_bounds, separator_bounds,
                              lookup_bounds, sources, step_bounds,   steps};
    const struct factors loose = {first_rows, edge_bounds, variables, shares};
    const int64_t cells = widest_step(cell_bounds, clique_bounds, families);
    const int64_t separators = widest_step(separator_bounds, clique_bounds, families);
    const int64_t cliques = widest_step(clique_bounds, NULL, families);
    const int64_t width = widest_step(edge_bounds, NULL, factor_bounds[families]);
    const int64_t rows = cells + separators + cliques + width * (MAX_COUNTED + 2);
    char *memory = malloc((rows + 1) * sizeof(lanes) + cells * sizeof(int32_t));
    if (!memory) return 1;
    struct room room;
    room.cells = (lanes *)(memory + sizeof(lanes) - (uintptr_t)memory % sizeof(lanes));
    room.separators = room.chances = room.cells + cells; /* a message is spent before its chances are summed */
    room.before = room.separators + separators;
    room.present = room.before + cliques;
    room.counts = room.present + width;
    room.offsets = (int32_t *)(room.cells + rows);
    FLUSH_DENORMALS;
    for (int64_t at = 0; at < families; at++) {
        room.first = clique_bounds[at], room.last = clique_bounds[at + 1];
        solve_family(&tree, &loose, &room, factor_bounds[at], factor_bounds[at + 1], tables, fields, messages, odds);
    }
    RESTORE_DENORMALS;
    free(memory);
    return 0;
}
