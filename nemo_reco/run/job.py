"""What a run on files is to do. It is small, so that it can be sent to a cluster's workers."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from nemo_reco._support.errors import InputError
from nemo_reco.io.checkpoint import file_digest
from nemo_reco.io.events.registry import Opener
from nemo_reco.io.events.source import EventSource
from nemo_reco.io.model_file import read_model
from nemo_reco.run.fitter import Fitter
from nemo_reco.run.plan import Rows
from nemo_reco.settings.reconstruction import ReconstructionSettings


@dataclass(frozen=True)
class RunJob:
    inputs: tuple[Path, ...]
    methods: tuple[str, ...] = ("gsf",)
    settings: ReconstructionSettings = ReconstructionSettings()  # noqa: RUF009
    opener: Opener = Opener()  # noqa: RUF009
    model: Path | None = None
    rows: Rows = Rows()  # noqa: RUF009
    digests: tuple[tuple[Path, str], ...] = ()
    """Of the files as the client sees them, for a cluster's workers to check."""

    def build(self) -> Fitter:
        model = read_model(self.model) if self.model else None
        self._check_same_files([self.model, *self.opener.own_files])
        return Fitter(self._open, self.methods, self.settings, model)

    def check_named_files(self) -> None:
        """Raise now what each input would."""
        self.opener.read_named_files()
        self.build()

    def for_cluster(self) -> "RunJob":
        """With paths that hold in any working directory."""
        model = self.model.absolute() if self.model and self.model.is_file() else self.model
        opener = self.opener.absolute()
        inputs = tuple(path.absolute() for path in self.inputs)
        files = [path for path in (*inputs, model, *opener.own_files) if path and path.is_file()]
        digests = tuple((path, file_digest(path)) for path in files if os.access(path, os.R_OK))
        return replace(self, inputs=inputs, opener=opener, model=model, digests=digests)

    def _open(self, index: int) -> EventSource:
        source = self.opener.open(self.inputs[index])
        self._check_same_files([source.path])
        return source

    def _check_same_files(self, paths: list[Path | None]) -> None:
        for path, digest in self.digests:
            if path in paths and path.is_file() and file_digest(path) != digest:
                cure = "Every machine must see the same file under this path."
                raise InputError("this is not the file that the client has", cure, path)
