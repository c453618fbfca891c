"""Failures that a user can mend. Each message names the cause and the cure."""


class PipelineError(Exception):
    """Shown as one message, without a traceback."""


class SiteError(PipelineError):
    """A site file, or the project's settings, says something invalid."""


class FileError(PipelineError):
    """A data file cannot be read, or can be read in more than one way."""


class ServiceError(PipelineError):
    """A web service is unreachable, refuses a request or sends nonsense."""


class WarehouseError(PipelineError):
    """The warehouse cannot be opened, or lacks what a step needs."""


class Unsuitable(PipelineError):
    """A model does not suit a product. The run goes on without it."""
