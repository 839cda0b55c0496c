"""What a pass over an input found out, for the dry run and the closing summary."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from prcwm.compat.rules import Rules

_MAX_REMARKS = 20  # more would bury the summary
_MAX_UNUSED = 40  # columns that are named, for the same reason

DONE_ALREADY = "done already"  # why an input that an earlier scan covers is skipped


@dataclass
class Notes:
    rules: Rules = field(default_factory=Rules)  # by which the input is read
    columns: dict[str, str] = field(default_factory=dict)  # role -> column name
    unused: list[str] = field(default_factory=list)  # columns that have no role
    skipped: Counter[str] = field(default_factory=Counter)  # cause -> count
    remarks: list[str] = field(default_factory=list)  # guesses that the user should see
    file: str = ""  # that is being read
    image_columns: list[str] = field(default_factory=list)  # of the tables so far
    searched: Counter[str] = field(default_factory=Counter)  # column -> bytes that held no image

    def remark(self, text: str) -> None:
        if len(self.remarks) < _MAX_REMARKS and text not in self.remarks:
            self.remarks.append(text)

    def remark_once(self, file: str, text: str) -> None:
        """For the first file alone, where a folder of thousands would crowd out other remarks."""
        if not any(remark.endswith(text) for remark in self.remarks):
            self.remark(f"{file}: {text}")

    def use_further_column(self, name: str) -> None:
        """Of images. A list or an object in which it lies is no longer unused."""
        images = [role for role in self.columns if role.split()[0] == "image"]
        if name not in (self.columns[role] for role in images):
            self.columns[f"image {max(len(images), 1) + 1}"] = name
        self.unused = [other for other in self.unused if not name.startswith(f"{other}.")]

    def leave_unused(self, names: Iterable[str]) -> None:
        for name in filter(None, map(str.strip, names)):
            if len(self.unused) < _MAX_UNUSED and name not in self.unused:
                self.unused.append(name)
