"""Compiles Modelica text to an FMI 3 model-exchange FMU. Builds are cached by content."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import zipfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import fmpy

from jaxres import __version__
from jaxres.errors import InputError, JaxresError, require
from jaxres.files import PathLike, atomic_path, cache_folder, read_bytes
from jaxres.fmi.modelica import LIBRARY

_DATA = LIBRARY.parent
_TOOL_CHAIN = ("build", "codegen", "expressions", "flatten", "names", "sorting")
_FLAGS = ("-O2", "-fno-math-errno", "-shared", "-fPIC", "-fvisibility=hidden")


def build(
    text: str, source: PathLike, *, model: str | None = None, libraries: Sequence[PathLike] = ()
) -> Path:
    """The cached FMU of a Modelica model. `source` names the text in messages."""
    roots = _roots(libraries)
    digest = hashlib.sha256(repr((__version__, fmpy.platform_tuple, model, text)).encode())
    recipe = [_DATA.with_name(f"{name}.py") for name in _TOOL_CHAIN] + sorted(_DATA.glob("*.c"))
    for file in recipe + [file for root in roots for file in _modelica_files(root)]:
        digest.update(file.name.encode() + hashlib.sha256(read_bytes(file)).digest())
    token = digest.hexdigest()[:32]
    target = _cache() / f"{token}.fmu"
    if not zipfile.is_zipfile(target):
        _compile(text, str(source), model, roots, token, target)
    return target


def _cache() -> Path:
    folder = cache_folder("fmu")
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return Path(_temporary_cache().name)  # a read-only home only costs build time
    return folder


@cache
def _temporary_cache() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="jaxres-")


def _roots(libraries: Sequence[PathLike]) -> list[Path]:
    """The user's libraries, and ours unless they hold a copy of it."""
    roots = [Path(library) for library in libraries]
    for root in roots:
        if not _modelica_files(root):
            raise InputError(f"{root}: no Modelica library is there")
    has_ours = any(file.name == LIBRARY.name for root in roots for file in _modelica_files(root))
    return roots if has_ours else [*roots, LIBRARY]


def _modelica_files(root: Path) -> list[Path]:
    return [root] if root.is_file() else sorted(root.rglob("*.mo"))


def _compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CC", ""))
    for command in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    missing = f"CC names {chosen[0]!r}, which was not found" if chosen else "none was found"
    raise JaxresError(
        f"building an FMU needs a C compiler, and {missing}: install gcc or clang, "
        "or set CC to a compiler's path"
    )


def _compile(
    text: str, source: str, model: str | None, roots: list[Path], token: str, target: Path
) -> None:
    compiler = _compiler()
    for module in ("rumoca", "casadi"):
        require(module, "modelica")
    from jaxres.fmi import codegen, flatten, sorting

    name, equations = flatten.flatten(text, source, model, roots)
    if not equations.outputs:
        raise InputError(f"{source}: the model has no sensor or top-level output")
    identifier = re.sub(r"[^A-Za-z0-9_]|^(?=\d)", "_", name)[:60]
    try:
        equations = sorting.reduce(equations)
        description = codegen.model_description(equations, name, identifier, token)
        code = codegen.c_code(equations, token)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except RecursionError:
        raise InputError(f"{source}: an expression is nested too deeply") from None
    with tempfile.TemporaryDirectory(prefix="jaxres-") as folder:
        Path(folder, "model.c").write_text(code, encoding="utf-8")
        binary = Path(folder, identifier + fmpy.sharedLibraryExtension)
        headers = Path(fmpy.__file__).with_name("c-code")
        files = [f"-I{folder}", f"-I{headers}", str(_DATA / "fmu.c"), "-o", str(binary), "-lm"]
        done = subprocess.run([*compiler, *_FLAGS, *files], capture_output=True, check=False)
        if done.returncode or not binary.exists():
            complaint = done.stderr.decode(errors="replace")[-2000:]
            raise JaxresError(f"{source}: the C compiler {compiler[0]!r} failed\n{complaint}")
        with (
            atomic_path(target) as partial,
            zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive,
        ):
            archive.writestr("modelDescription.xml", description)
            archive.write(binary, f"binaries/{fmpy.platform_tuple}/{binary.name}")
