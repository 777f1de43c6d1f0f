"""What is posted when a job ends: one body that programs, Slack, Mattermost and Microsoft Teams all understand."""

from __future__ import annotations

import re

from percogrid.scheduler.service.records import Record

_OF_JOB = (
    "state",
    "project",
    "description",
    "owner",
    "submitter",
    "added_to",
    "finished",
    "error",
    "exit_status",
    "findings",
    "warnings",
)
_OF_DATASET = ("name", "error", "counts", "findings", "verdict", "complete", "trusted", "doubts", "warnings")
_MOST_LETTERS = 1500  # of a verdict or an error in a chat's message


def notice(number: int, job: Record, server: str) -> Record:
    """The body for a job. `trusted` is None if there is no result to judge."""
    verdicts = [dataset["trusted"] for dataset in job["datasets"] if dataset["counts"]]
    url = f"{server}/jobs/{job['id']}"
    details = [text[:_MOST_LETTERS] for text in (job["warning"], job["error"]) if text]
    return {
        "notice": number,
        "id": job["id"],
        "url": url,
        "trusted": all(verdicts) if verdicts else None,
        **{name: job[name] for name in _OF_JOB},
        "datasets": [{name: dataset[name] for name in _OF_DATASET} for dataset in job["datasets"]],
        # Slack and Mattermost show the text, and Teams the card.
        "text": " ".join([_headline(job, _as_code(job["description"])), *map(_as_code, details), url]),
        "type": "message",
        "attachments": [_card([_headline(job, job["description"]), *details], url)],
    }


def _headline(job: Record, description: str) -> str:
    title = f"Job {job['id']} ({description})" if description else f"Job {job['id']}"
    return f"{title}: {job['state']}."


def _as_code(text: str) -> str:
    """Users' words as inline code, in which neither chat follows Markdown.

    Both look for `<!channel>` before they do for code, and a space of no width keeps `@channel` from calling anyone.
    """
    plain = " ".join(text.replace("`", "'").split()).replace("<", "&lt;").replace(">", "&gt;")
    plain = re.sub(r"@|\](?=\()", "\\g<0>\N{ZERO WIDTH SPACE}", plain)
    return f"`{plain}`" if plain else ""


def _card(paragraphs: list[str], url: str) -> Record:
    """An Adaptive Card. A `TextRun` is plain text, where a `TextBlock` would be Markdown."""
    return {
        "contentType": "application/vnd.microsoft.card.adaptive",
        "contentUrl": None,
        "content": {
            "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
            "type": "AdaptiveCard",
            "version": "1.2",
            "body": [{"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": text}]} for text in paragraphs],
            "actions": [{"type": "Action.OpenUrl", "title": "Open the job", "url": url}],
        },
    }
