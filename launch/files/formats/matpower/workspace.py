"""A case file's variables. A struct is its fields, under dotted names."""

from .values import Unknown, Value


class Workspace:
    def __init__(self) -> None:
        self.values: dict[str, Value] = {}

    def _owners(self, name: str) -> list[str]:
        parts = name.split(".")
        return [".".join(parts[:count]) for count in range(1, len(parts))]

    def fields(self, name: str) -> dict[str, Value]:
        """All that is held under a name, by what follows it: nothing, or a dot and a field."""
        return {key[len(name) :]: v for key, v in self.values.items() if key == name or key.startswith(f"{name}.")}

    def get(self, name: str) -> Value | None:
        """None for a name that is not a variable, nor a part of one."""
        if name in self.values:
            return self.values[name]
        if self.fields(name):
            return Unknown(f"{name} is a struct")
        for owner in self._owners(name):
            if owner in self.values:
                held = self.values[owner]
                return Unknown(held.why if isinstance(held, Unknown) else f"{owner} is not a struct")
        return None

    def set(self, name: str, value: Value) -> None:
        self.put(name, {"": value})

    def put(self, name: str, fields: dict[str, Value]) -> None:
        """Replace all that is under a name."""
        self.clear(name)
        for owner in self._owners(name):
            if owner in self.values and not isinstance(self.values[owner], Unknown):
                del self.values[owner]  # only [] may turn into a struct
        self.values |= {name + rest: value for rest, value in fields.items()}

    def clear(self, name: str) -> None:
        for rest in self.fields(name):
            del self.values[name + rest]
