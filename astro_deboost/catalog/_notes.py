"""What was decided about a table, and what stayed in doubt."""

from dataclasses import dataclass, field


@dataclass
class Notes:
    """``sentences`` are for `Debooster.explain`. The ``doubts`` among them become warnings."""

    sentences: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def say(self, sentence: str) -> None:
        self.sentences.append(sentence)

    def doubt(self, sentence: str) -> None:
        self.say(sentence)
        self.doubts.append(sentence)

    def extend(self, other: "Notes") -> None:
        self.sentences += other.sentences
        self.doubts += other.doubts
