"""From a name or a user's file, and parameter values, to a model."""

import ast
import hashlib
import importlib
import linecache
import sys
import typing
from dataclasses import dataclass, field
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

import numpy as np
import pydantic

from smcstudy.arrays import Floats
from smcstudy.compiler.cache import FINGERPRINT
from smcstudy.compiler.dependencies import fingerprint, is_named_tuple
from smcstudy.errors import InputError
from smcstudy.files import cache_folder, write_atomically
from smcstudy.modelling.messages import describe_error
from smcstudy.options import Finite, validate

_USER_MODULE = "smcstudy_model_"


@dataclass(frozen=True)
class ModelSource:
    """A model as text and numbers, which can travel to a worker that has no copy of its file."""

    name: str
    parameters: dict[str, Any] = field(default_factory=dict)
    path: str | None = None
    text: bytes = b""
    class_name: str | None = None
    neighbours: dict[str, bytes] = field(default_factory=dict)  # the user's files that it imports

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "ModelSource":
        parameters = dict(config)
        name = parameters.pop("name", None)
        if name != "file":
            return cls(name, parameters)
        given, class_name = parameters.pop("path", None), parameters.pop("class_name", None)
        if given is None:
            raise InputError("model=file needs model.path, the Python file that holds your model.")
        path = Path(str(given)).expanduser().absolute()
        try:
            text = path.read_bytes()
            return cls(
                name, parameters, str(path), text, class_name, _neighbours(text, path.parent)
            )
        except OSError as error:
            raise InputError(f"Cannot read model.path {path}: {error.strerror}.") from None

    def build(self) -> Any:
        return with_parameters(self._model_class(), self.parameters)

    def fingerprint(self) -> str:
        """Changes with the model's code. A built-in model's name stands for its code."""
        module = sys.modules[self._model_class().__module__]
        return getattr(module, FINGERPRINT, self.name)

    def _model_class(self) -> type:
        if self.path is None:
            try:
                module = importlib.import_module(f"smcstudy.models.{self.name}")
            except ModuleNotFoundError:
                raise InputError(f"There is no built-in model named {self.name}.") from None
        else:
            module = self._import(self.path)
        cls = self._find_class(module)
        if self.path is not None and not hasattr(module, FINGERPRINT):
            setattr(
                module,
                FINGERPRINT,
                fingerprint(cls, self.text + repr((cls.__name__, self.neighbours)).encode()),
            )
        return cls

    def _import(self, path: str) -> ModuleType:
        identity = self.text + repr((self.class_name, self.neighbours, path)).encode()
        name = _USER_MODULE + hashlib.sha256(identity).hexdigest()[:16]
        if name in sys.modules:
            return sys.modules[name]
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = path
        self._install_neighbours(cache_folder() / "models" / name)
        try:
            code = compile(self.text, path, "exec")
            lines = decode_source(self.text).splitlines(keepends=True)
            linecache.cache[path] = (len(self.text), None, lines, path)
            exec(code, vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            raise InputError(f"Cannot load {path}: {describe_error(error)}") from None
        return module

    def _install_neighbours(self, folder: Path) -> None:
        """Import them from copies, so that every machine and every moment sees the same text."""
        for relative, text in self.neighbours.items():
            write_atomically(folder / relative, text)
            sys.modules.pop(
                relative.removesuffix(".py").removesuffix("/__init__").replace("/", "."), None
            )
        if self.neighbours:
            sys.path.insert(0, str(folder))
            importlib.invalidate_caches()

    def _find_class(self, module: ModuleType) -> type:
        found = {
            name: cls
            for name, cls in vars(module).items()
            if is_named_tuple(cls)
            and cls.__module__ == module.__name__
            and (hasattr(cls, "initial") or hasattr(cls, "cost"))
        }
        if self.class_name in found:
            return found[self.class_name]
        if self.class_name is None and len(set(found.values())) == 1:
            return found.popitem()[1]
        if found:
            raise InputError(f"Set model.class_name to a model in {self.path}: {', '.join(found)}.")
        raise InputError(
            f"{self.path or self.name} holds no model. A model is a typing.NamedTuple class with "
            "the methods initial, transition and observation, or first_points, propagate and cost."
        )


def _neighbours(
    text: bytes, folder: Path, found: dict[str, bytes] | None = None
) -> dict[str, bytes]:
    """The modules and packages in `folder` that `text` imports, directly or not."""
    found = {} if found is None else found
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except (SyntaxError, ValueError):
        return found
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    for name in sorted(
        {name.partition(".")[0] for name in names} - {"smcstudy", *sys.stdlib_module_names}
    ):
        for file in (*folder.glob(f"{name}.py"), *sorted(folder.glob(f"{name}/**/*.py"))):
            if (relative := file.relative_to(folder).as_posix()) not in found:
                found[relative] = file.read_bytes()
                _neighbours(found[relative], folder, found)
    return found


def _finite_array(value: Any) -> Floats:
    try:
        array = np.array(value, np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError("should be numbers, in rows of equal length") from None
    if not np.isfinite(array).all():
        raise ValueError("should hold finite numbers")
    return array


def _schema(cls: Any) -> type[pydantic.BaseModel]:
    fields: dict[str, Any] = {}
    hints = typing.get_type_hints(cls, include_extras=True)
    for name in cls._fields:
        hint, default = hints.get(name, Any), cls._field_defaults.get(name, ...)
        if "ndarray" in repr(hint).lower() or isinstance(default, np.ndarray):
            hint = Annotated[Any, pydantic.AfterValidator(_finite_array)]
        fields[name] = (Finite if hint is float else hint, default)
    config = pydantic.ConfigDict(
        extra="forbid", validate_default=True, arbitrary_types_allowed=True
    )
    return pydantic.create_model(cls.__name__, __config__=config, **fields)


def with_parameters(cls: type, parameters: dict[str, Any], section: str = "model") -> Any:
    """An instance whose values are checked against the class's annotations and its `check`."""
    model = cls(**dict(validate(_schema(cls), parameters, section)))
    if callable(getattr(cls, "check", None)):
        try:
            model.check()
        except (ValueError, AssertionError) as error:
            raise InputError(f"{str(error).rstrip('.')}.") from None
    return model
