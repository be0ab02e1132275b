"""What a birth says of the metrics of one node or device: their names, aliases and data types."""

from collections.abc import Iterable, Iterator

from gridshed_agent.sources.mqtt.sparkplug._payload import Metric

_MAX_DEPTH = 8  # of templates in templates


class Catalogue:
    """Without a birth it is empty, and finds only metrics that carry their names."""

    def __init__(self, birth: Iterable[Metric] = ()) -> None:
        self.datatypes: dict[str, int | None] = {}
        self.has_doubles = False  # of an alias
        self._names: dict[tuple[str, int], str | None] = {}  # by template and alias
        for name, metric in self._walk(birth, "", 0, learning=True):
            self.datatypes[name] = metric.datatype

    def named(self, metrics: Iterable[Metric]) -> Iterator[tuple[str | None, Metric]]:
        """None for an unknown alias. A member of a template is called `instance/member`."""
        return ((name or None, metric) for name, metric in self._walk(metrics, "", 0, learning=False))

    def _walk(
        self, metrics: Iterable[Metric], prefix: str, depth: int, learning: bool
    ) -> Iterator[tuple[str, Metric]]:
        for metric in metrics:
            own = metric.name
            if metric.alias is not None:
                key = prefix, metric.alias
                if learning and own and self._names.setdefault(key, own) != own:
                    self._names[key], self.has_doubles = None, True
                own = own or self._names.get(key)
            yield prefix + own if own else "", metric
            if own and metric.is_template and depth < _MAX_DEPTH:
                yield from self._walk(metric.members(), f"{prefix}{own}/", depth + 1, learning)
