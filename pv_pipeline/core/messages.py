"""What the pipeline tells its users, with codes, so that no program has to read the wording."""

from typing import Literal, NamedTuple

from pv_pipeline.core.errors import describe


class Finding(NamedTuple):
    """Something that users must know of a site, a grid or the project.

    `code` names the kind of message. One with an `alert`, which is a kind of alert such as
    `problems`, needs attention: `status`, /health and the webhook give it. `subject` is the task or
    file that it is about, if that is less than its whole step. The run fills in `owner`, which is a
    site's id or `grid NAME`, and `step`.
    """

    level: Literal["note", "warning", "error"]
    code: str | None
    text: str
    alert: str | None = None
    subject: str = ""
    owner: str = ""
    step: str = ""


class _Coded(str):
    code: str | None


def coded(code: str | None, text: str) -> str:
    """The text with a code attached, which the `notices` table stores beside it.

    A string that is built from the result, or read back from JSON, has no code."""
    message = _Coded(text)
    message.code = code
    return message


def code_of(message: str) -> str | None:
    """The code that `coded` attached to a message, or None."""
    return getattr(message, "code", None)


def failure_message(error: BaseException, task: str | None = None) -> str:
    """An error as a message, after the task's key if one is given. Its code is the error's
    `notice_code`, if the error has one."""
    text = f"{task}: {describe(error)}" if task else describe(error)
    return coded(getattr(error, "notice_code", None), text)
