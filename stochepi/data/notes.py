"""What the reader decided on the way, which becomes attributes of the Dataset, and warnings."""

from dataclasses import dataclass, field

from stochepi.errors import warn

DOUBTS, ABSENT = "doubts", "no_row_for"  # the attributes that other modules know


@dataclass
class Notes:
    """Guesses by their kind, and the doubtful ones in full."""

    guesses: dict[str, list[str]] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def note(self, kind: str, words: str) -> None:
        """Records a guess that the file bears out."""
        if words and words not in self.guesses.setdefault(kind, []):
            self.guesses[kind].append(words)

    def doubt(self, message: str) -> None:
        """Records a guess that may be wrong. The message names the place and the way out."""
        if message not in self.doubts:
            self.doubts.append(message)

    def publish(self) -> dict[str, str]:
        """Warns of the doubts, and gives the attributes. It comes last, so that a refused file gets no warnings."""
        for message in self.doubts:
            warn(message)
        attrs = {kind: ", ".join(words) for kind, words in self.guesses.items()} | {DOUBTS: "\n".join(self.doubts)}
        return {kind: words for kind, words in attrs.items() if words}
