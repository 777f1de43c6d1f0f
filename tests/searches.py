"""One made-up search with unusual accessions and modifications, as each engine would write it.

Its masses come from pyteomics and from Unimod's published figures, and none from percogrid.
"""

import random
from dataclasses import dataclass
from xml.sax.saxutils import escape, quoteattr

from pyteomics import mass

PROTON, H, OH = 1.00727646688, 1.00782503207, 17.00273965163
ACCESSIONS = [
    *("mutant(1)", "mutant(2)", "l(2)gl", "Su(var)3-9", "HLA-A*02:01", "5'-NT", "[2Fe-2S]", "a&b<c>", "β-actin"),
    *(
        "sp|P1|X_HUMAN",
        "gi|12|ref|NP_1.1|",
        "1433Z",
        "REV1_MOUSE",
        "orf#7",
        "x-y=1",
        "E(z)",
        "{P9}",
        "12345",
        "FBP-1,6",
    ),
]
# The site, the name in Unimod or none, and the shift.
MODS = [
    *(("M", "Oxidation", 15.994915), ("S", "Phospho", 79.966331), ("K", "GG", 114.042927), ("Y", "Sulfo", 79.956815)),
    *(
        ("K", "Trimethyl", 42.04695),
        ("K", "Acetyl", 42.010565),
        ("N", "HexNAc", 203.079373),
        ("T", "Dehydrated", -18.010565),
    ),
    *(("n", "Acetyl", 42.010565), ("c", "Amidated", -0.984016), ("W", None, 123.4567), ("E", None, -7.6543)),
]


@dataclass
class Psm:
    scan: int
    sequence: str
    mods: dict  # by site, where 0 is the N-terminus: the name and the shift
    proteins: list
    is_decoy: bool
    score: float

    @property
    def mass(self):
        return mass.fast_mass(self.sequence) + sum(shift for _, shift in self.mods.values())

    @property
    def mz(self):
        return self.mass / 2 + PROTON

    def whole(self, at):
        """The mass of a site with its modification."""
        return [H, *(mass.std_aa_mass[residue] for residue in self.sequence), OH][at] + self.mods[at][1]

    def spelled(self, residue, first="{}", last="{}", label=lambda psm, at: f"[{psm.mods[at][1]:+.4f}]"):
        forms = [first, *(letter + residue for letter in self.sequence), last]
        plain = ["", *self.sequence, ""]
        return "".join(forms[at].format(label(self, at)) if at in self.mods else plain[at] for at in range(len(plain)))


def made_up(seed, sites="ncKMSYNTWE", count=120):
    rng, psms = random.Random(seed), []
    for scan in range(1, count + 1):
        sequence = "G" + "".join(rng.choices("AMSKYNTWEVLDF", k=rng.randint(7, 14))) + "R"
        mods = {}
        for site, name, shift in rng.sample([mod for mod in MODS if mod[0] in sites], rng.randint(0, 3)):
            if places := [at for at, letter in enumerate(f"n{sequence}c") if letter == site]:
                mods[rng.choice(places)] = name, shift
        is_decoy = scan % 4 == 0
        proteins = ["decoy_" * is_decoy + name for name in rng.sample(ACCESSIONS, rng.choice([1, 1, 2, 3]))]
        psms.append(Psm(scan, sequence, dict(sorted(mods.items())), proteins, is_decoy, rng.gauss(6 - 4 * is_decoy, 1)))
    return psms


def _table(header, rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in [header.split("|"), *rows])


def _tag(name, content="", /, **attributes):
    return (
        f"<{name} {' '.join(f'{key}={quoteattr(str(value))}' for key, value in attributes.items())}>{content}</{name}>"
    )


def _numbered(psms):
    return {name: f"P{at}" for at, name in enumerate(sorted({name for psm in psms for name in psm.proteins}))}


def pin(psms):
    return _table(
        "SpecId|Label|ScanNr|ExpMass|CalcMass|RetentionTime|Score|Charge2|Peptide|Proteins",
        [
            [
                f"s{p.scan}",
                1 - 2 * p.is_decoy,
                p.scan,
                p.mass + PROTON + 1e-3,
                p.mass + PROTON,
                p.scan,
                p.score,
                1,
                f"K.{p.spelled('{}', 'n{}', 'c{}')}.A",
                *p.proteins,
            ]
            for p in psms
        ],
    )


def encyclopedia(psms):
    texts = [p.spelled("{}", "{}", "-{}") for p in psms]
    return _table(
        "id|TD|ScanNr|primary|precursorMz|RTinMin|sequence|protein",
        [
            [
                f"a.mzML:{p.scan}.0:{text}+2",
                1 - 2 * p.is_decoy,
                p.scan,
                p.score,
                p.mz,
                p.scan,
                f"-.{text}.-",
                ";".join(p.proteins),
            ]
            for p, text in zip(psms, texts, strict=True)
        ],
    )


def sage(psms):
    return _table(
        "peptide|proteins|num_proteins|filename|scannr|label|expmass|calcmass|charge|rt|hyperscore",
        [
            [
                p.spelled("{}", "{}-", "-{}"),
                ";".join(p.proteins),
                1,
                "a.mzML",
                f"scan={p.scan}",
                1 - 2 * p.is_decoy,
                p.mass + 1e-3,
                p.mass,
                2,
                p.scan,
                p.score,
            ]
            for p in psms
        ],
    )


def tide(psms):
    return _table(
        "scan|charge|retention time|spectrum neutral mass|peptide mass|xcorr score|sequence|protein id",
        [
            [
                p.scan,
                2,
                p.scan,
                p.mass + 1e-3,
                p.mass,
                p.score,
                p.spelled("{}"),
                ",".join(f"{name}({p.scan})" for name in p.proteins),
            ]
            for p in psms
        ],
    )


def maxquant(psms):
    """In its two-letter names, of which few are known."""

    def short(psm, at):
        return f"({(psm.mods[at][0] or 'xx')[:2].lower()})"

    return _table(
        "Raw file|Scan number|Modified sequence|Proteins|Charge|Mass|Mass error [ppm]|"
        "Retention time|Delta score|Reverse|id",
        [
            [
                "a",
                p.scan,
                f"_{p.spelled('{}', label=short)}_",
                ";".join(p.proteins),
                2,
                f"{p.mass:.5f}",
                1,
                p.scan,
                p.score,
                "+" * p.is_decoy,
                p.scan,
            ]
            for p in psms
        ],
    )


def sqt(psms):
    """With symbols that its header does not explain."""
    symbols = dict(zip(sorted({mod for p in psms for mod in p.mods.values()}, key=str), "*#@^~$%!&", strict=False))
    return "H\tSQTGenerator\tSEQUEST\n" + "".join(
        f"S\t{p.scan}\t{p.scan}\t2\t0\th\t{p.mass + PROTON + 1e-3}\t1\t0\t9\n"
        f"M\t1\t1\t{p.mass + PROTON:.5f}\t0\t{p.score}\t80\t5\t12\t"
        f"K.{p.spelled('{}', label=lambda psm, at: symbols[psm.mods[at]])}.A\tU\n"
        + "".join(f"L\t{name}\n" for name in p.proteins)
        for p in psms
    )


def pepxml(psms):
    def query(p):
        ends = {
            name: p.whole(at)
            for name, at in (("mod_nterm_mass", 0), ("mod_cterm_mass", len(p.sequence) + 1))
            if at in p.mods
        }
        inner = "".join(
            _tag("mod_aminoacid_mass", position=at, mass=p.whole(at)) for at in p.mods if 0 < at <= len(p.sequence)
        )
        content = "".join(_tag("alternative_protein", protein=name) for name in p.proteins[1:])
        content += _tag("modification_info", inner, **ends) * bool(p.mods) + _tag(
            "search_score", name="xcorr", value=p.score
        )
        hit = _tag(
            "search_hit", content, hit_rank=1, peptide=p.sequence, protein=p.proteins[0], calc_neutral_pep_mass=p.mass
        )
        spectrum = {
            "start_scan": p.scan,
            "assumed_charge": 2,
            "precursor_neutral_mass": p.mass + 1e-3,
            "retention_time_sec": p.scan,
        }
        return _tag("spectrum_query", _tag("search_result", hit), spectrum=f"a.{p.scan}.{p.scan}.2", **spectrum)

    return _tag("msms_pipeline_analysis", _tag("msms_run_summary", _tag("search_summary") + "".join(map(query, psms))))


def mzid(psms):
    """A modification that Unimod has comes by its name alone."""
    ids, sequences, results = _numbered(psms), [], []
    for p in psms:
        mods = "".join(
            _tag("Modification", _tag("cvParam", accession="UNIMOD:0", name=name), location=at)
            if name
            else _tag("Modification", location=at, monoisotopicMassDelta=shift)
            for at, (name, shift) in p.mods.items()
        )
        sequences.append(_tag("Peptide", _tag("PeptideSequence", p.sequence) + mods, id=f"S{p.scan}"))
        sequences += [
            _tag("PeptideEvidence", id=f"E{p.scan}{ids[name]}", dBSequence_ref=ids[name]) for name in p.proteins
        ]
        content = "".join(
            _tag("PeptideEvidenceRef", peptideEvidence_ref=f"E{p.scan}{ids[name]}") for name in p.proteins
        )
        content += _tag("cvParam", accession="MS:1001171", name="Mascot:score", value=p.score)
        masses = {"experimentalMassToCharge": p.mz + 1e-3, "calculatedMassToCharge": p.mz}
        item = _tag(
            "SpectrumIdentificationItem",
            content,
            id=f"I{p.scan}",
            rank=1,
            chargeState=2,
            peptide_ref=f"S{p.scan}",
            **masses,
        )
        time = _tag("cvParam", accession="MS:1000016", name="scan start time", value=float(p.scan))
        results.append(_tag("SpectrumIdentificationResult", item + time, id=f"R{p.scan}", spectrumID=f"scan={p.scan}"))
    proteins = "".join(_tag("DBSequence", id=key, accession=name) for name, key in ids.items())
    return _tag("MzIdentML", proteins + "".join(sequences + results), version="1.1.0")


def idxml(psms):
    def label(psm, at):
        return f"({psm.mods[at][0]})" if psm.mods[at][0] else f"[{psm.whole(at):.5f}]"

    ids = _numbered(psms)
    content = _tag(
        "ProteinIdentification", "".join(_tag("ProteinHit", id=key, accession=name) for name, key in ids.items())
    )
    for p in psms:
        sequence, references = p.spelled("{}", ".{}", ".{}", label), " ".join(map(ids.get, p.proteins))
        hit = _tag("PeptideHit", score=p.score, sequence=sequence, charge=2, protein_refs=references)
        content += _tag("PeptideIdentification", hit, MZ=p.mz + 1e-3, RT=p.scan, spectrum_reference=f"scan={p.scan}")
    return _tag("IdXML", _tag("IdentificationRun", content))


def tandem(psms):
    """It has no place for a terminus but the residue there."""

    def group(p):
        mods = "".join(
            _tag("aa", at=10 + min(max(at, 1), len(p.sequence)), modified=shift) for at, (_, shift) in p.mods.items()
        )
        domain = _tag("domain", mods, id=1, start=11, mh=p.mass + PROTON, hyperscore=p.score, seq=p.sequence)
        proteins = (
            _tag("protein", _tag("note", escape(name), label="description") + _tag("peptide", domain), label=name)
            for name in p.proteins
        )
        return _tag("group", "".join(proteins), id=p.scan, mh=p.mass + PROTON + 1e-3, z=2, rt=p.scan, type="model")

    return _tag("bioml", "".join(map(group, psms)))


def pinxml(psms):
    def scan(p):
        mods = "".join(
            _tag("modification", _tag("freeMod", moniker=name or shift), location=at)
            for at, (name, shift) in p.mods.items()
        )
        content = _tag("features", _tag("feature", p.score)) + _tag(
            "peptide", _tag("peptideSequence", p.sequence) + mods
        )
        content += "".join(_tag("occurence", proteinId=name) for name in p.proteins)
        masses = {"experimentalMass": p.mass + PROTON + 1e-3, "calculatedMass": p.mass + PROTON, "observedTime": p.scan}
        match = _tag("peptideSpectrumMatch", content, id=p.scan, isDecoy=p.is_decoy, chargeState=2, **masses)
        return _tag("fragSpectrumScan", match, scanNumber=p.scan)

    return _tag(
        "experiment", _tag("featureDescriptions", _tag("featureDescription", name="x")) + "".join(map(scan, psms))
    )


def mascot(psms):
    codes = {
        mod: code
        for code, mod in zip("123456789ABC", sorted({m for p in psms for m in p.mods.values()}, key=str), strict=False)
    }
    masses = {residue: mass.std_aa_mass[residue] for residue in "GAMSKYNTWEVLDFR"}
    masses |= {"Hydrogen": H, "Carbon": 12, "Nitrogen": 14.003074, "Oxygen": OH - H, "N_term": H, "C_term": OH}
    masses |= {f"delta{int(code, 36)}": f"{shift},{name}" for (name, shift), code in codes.items()}

    def hit(p):
        sites = "".join(codes.get(p.mods.get(at), "0") for at in range(len(p.sequence) + 2))
        proteins = ",".join(f'"{name}":0:1:9:1' for name in p.proteins)
        return f"q{p.scan}_p1=0,{p.mass},0.001,3,{p.sequence},3,{sites},{10 * p.score},0,0,0;{proteins}"

    peaks = ",".join(f"{100 + 37 * n}:9" for n in range(20))
    parts = {
        "parameters": "SEARCH=MIS\nITOL=0.5\nCLE=Trypsin",
        "masses": "\n".join(f"{key}={value}" for key, value in masses.items()),
        "header": f"queries={len(psms)}",
        "summary": "\n".join(f"qexp{p.scan}={p.mz},2+\nqmatch{p.scan}=100" for p in psms),
        "peptides": "\n".join(map(hit, psms)),
        **{f"query{p.scan}": f"title=a.{p.scan}.{p.scan}.2\nrtinseconds={p.scan}\nIons1={peaks}" for p in psms},
    }
    sections = "".join(
        f'--B\nContent-Type: application/x-Mascot; name="{name}"\n\n{text}\n' for name, text in parts.items()
    )
    return f"MIME-Version: 1.0\nContent-Type: multipart/mixed; boundary=B\n\n{sections}--B--\n"
