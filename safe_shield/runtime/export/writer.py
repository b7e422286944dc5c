"""Writing the three files of an exported shield."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from string import Template

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.core.files import PathLike, write_texts
from safe_shield.runtime.export.source import Source
from safe_shield.runtime.export.supervision import supervision_tables
from safe_shield.runtime.export.vectors import replay_rows

# Measured on a Cortex-M4, with a margin.
_STACK_BYTES = 12_000
# An action may differ from Python's by this share of its size in double precision, and of its range in single.
_DOUBLE_TOLERANCE, _SINGLE_TOLERANCE = 1e-6, 0.04
_LONGEST_NAME = 64
# What `shield_memory` has besides its arrays: the bytes of its whole numbers, and its count of reals.
_MEMORY_BYTES, _MEMORY_REALS = 128, 4
# A header of these names would hide the standard library's.
_STANDARD_HEADERS = ("float", "limits", "math", "stdio", "string")
_PUBLIC = "memory measurement_names action_names reset restart step applied clear_alarm"
_PUBLIC_MACROS = "H MEASUREMENTS ACTIONS CHANGED UNCERTIFIED VIOLATION UNJUDGED SURPRISE REJECTED ALARM"


def file_names(name: str) -> tuple[str, str, str]:
    """Return the header, the source and the test of an export.

    Raises:
        ValueError: if the name would not do in C.
    """
    if not isinstance(name, str) or not re.fullmatch(rf"[A-Za-z][A-Za-z0-9_]{{0,{_LONGEST_NAME - 1}}}", name):
        raise ValueError(
            f"name must be a C identifier, such as 'cart': a letter, then up to {_LONGEST_NAME - 1} letters, digits or "
            f"underscores. Got {name!r}."
        )
    if name.lower() in _STANDARD_HEADERS:
        raise ValueError(f"name={name!r} would hide C's own {name.lower()}.h. Pick another name.")
    return f"{name}.h", f"{name}.c", f"{name}_test.c"


def export(source: Source, folder: PathLike, name: str, fail_safe: Array | None, *, single: bool) -> dict[str, int]:
    """Write the files, all or none, and return the sizes that the header states."""
    files = file_names(name)
    if Path(folder).exists() and not Path(folder).is_dir():
        raise DataError(f"{folder} is a file.", "Name a folder for the C files.")
    engine = source.engine
    certificate = engine.certificate
    real_bytes = 4 if single else 8
    arrays, constants = supervision_tables(engine, fail_safe, single=single)
    checks = len(arrays["limits"]) + len(arrays["joints"]) + len(arrays["well_inside"])
    arrays = source.arrays | arrays
    constants = source.constants | constants | {"REAL_BYTES": real_bytes} | ({"SINGLE": 1} if single else {})
    states = certificate.state_names[: engine.limits.dim] + certificate.disturbance_names
    rates = constants["ALARM_RATES"]
    reals = _MEMORY_REALS + 2 * rates + 3 * len(states) + 2 * len(engine.low) + 2 * source.kept + source.work
    multiply_adds = source.multiply_adds + checks + source.kept
    sizes = {
        "constant_bytes": sum(len(each) * (real_bytes if each.dtype == np.float64 else 4) for each in arrays.values()),
        "memory_bytes": -(-(_MEMORY_BYTES + 16 * len(states) + real_bytes * reals) // 8) * 8,
        "multiply_adds": int(multiply_adds),
    } | ({"instructions": int(source.instructions_per_multiply_add * multiply_adds)} if single else {})
    code = [
        '/* Written by safe-shield: see shield.h. */\n#include "shield.h"\n',
        "".join(f"#define SHIELD_{key} ({int(value)})\n" for key, value in constants.items()),
        _text("real.h"),
        *(_numbers(f"shield_{key}", array, single=single) for key, array in arrays.items()),
        *map(_text, ("export/memory.h", "misses.h", *source.headers)),
        source.definitions,
        *map(_text, (source.step, "export/ledger.h", "export/alarm.h", "export/screen.h", "export/step.h")),
    ]
    header = _header(source, sizes, len(states), rates, fail_safe, single=single)
    texts = [_renamed(each, name) for each in (header, "\n".join(code), _test(source, fail_safe, single=single))]
    # The user's names come last, so that they are not renamed.
    texts[1] += _strings(f"{name}_measurement_names", states) + _strings(
        f"{name}_action_names", certificate.action_names
    )
    write_texts({Path(folder, file): text for file, text in zip(files, texts, strict=True)})
    return sizes


def _header(
    source: Source, sizes: dict[str, int], measurements: int, rates: int, fail_safe: Array | None, *, single: bool
) -> str:
    certificate = source.engine.certificate
    sensors, period = certificate.request.sensors, certificate.period
    promise = (
        f"From a covered start, the risk of a violation is at most {certificate.risk:.3g} per step, with confidence "
        f"{certificate.confidence:.6g}. A measured risk is an average over conditions like the log's, and no step of a "
        "doubtful shield is certified. The limits hold for "
        + (f"{certificate.summary()['holds for']}." if sensors and sensors.error.any() else "the readings.")
    )
    if certificate.grade == "tracked":
        promise = "Nothing is proved, and no step is certified." + " Violations are not seen." * (
            not certificate.sees_all
        )
    work = f"One step takes at most {sizes['multiply_adds']:,} multiply-adds"
    work += f": at most {sizes['instructions']:,} instructions on a Cortex-M4F with gcc -O2." if single else "."
    return Template(_text("export/interface.h")).substitute(
        {key: f"{size:,}" for key, size in (sizes | {"stack_bytes": _STACK_BYTES}).items()},
        promise=textwrap.fill(f"Grade: {certificate.grade}. {promise}", 116, subsequent_indent=" * "),
        period="the period of its log" if period is None else f"a period of {period:.6g}",
        fail_safe=textwrap.fill(
            "It has no fail-safe action."
            if fail_safe is None
            else f"Once the alarm has fired, it gives {fail_safe.tolist()}.",
            116,
            subsequent_indent=" * ",
        ),
        bound=work,
        real="float" if single else "double",
        bits=32 if single else 64,
        measurements=measurements,
        actions=len(source.engine.low),
        rates=rates,
        kept=source.kept,
        work=source.work,
    )


def _test(source: Source, fail_safe: Array | None, *, single: bool) -> str:
    low, high = source.engine.low, source.engine.high
    tolerances = _DOUBLE_TOLERANCE * (1 + np.maximum(-low, high)) + single * _SINGLE_TOLERANCE * (high - low)
    parts = [
        '/* Replays steps that Python took, and exits with 0 if they agree. */\n#include "shield.h"',
        f"#include <math.h>\n#include <stdio.h>\n\ntypedef {'float' if single else 'double'} real;\n",
        _numbers("tolerances", tolerances, single=single),
        _numbers(
            "vectors", replay_rows(source, fail_safe, np.float32 if single else np.float64).ravel(), single=single
        ),
        _text("export/check.h"),
    ]
    return "\n".join(parts)


def _text(path: str) -> str:
    text = (Path(__file__).parents[1] / path).read_text(encoding="utf-8")
    return re.sub(r'^#include "[^"]+"\n', "", text, flags=re.MULTILINE)


def _renamed(text: str, name: str) -> str:
    """Put `name` in place of "shield" in all that is public. Anything private that it would collide with gives way."""
    names = {f"shield_{each}": f"{name}_{each}" for each in _PUBLIC.split()}
    names |= {f"SHIELD_{each}": f"{name.upper()}_{each}" for each in _PUBLIC_MACROS.split()}
    names = {taken: f"{taken}_" for taken in names.values()} | names | {"shield.h": f"{name}.h"}
    return re.sub(r"\bshield\.h\b|\b\w+", lambda word: names.get(word[0], word[0]), text)


def _numbers(name: str, values: Array, *, single: bool) -> str:
    """Write numbers so that they read back exactly. Subnormal ones, which some compilers warn of, become 0."""
    values = values if len(values) else np.zeros(1, values.dtype)
    if values.dtype.kind == "i":
        kind, words = "int", list(map(str, values.tolist()))
    else:
        kind, short = "float" if values.dtype == np.float32 else "real", single or values.dtype == np.float32
        with np.errstate(over="ignore"):
            values = values.astype(np.float32 if short else np.float64)
        values = np.where(np.abs(values) < np.finfo(values.dtype).tiny, 0, values)
        special = {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}
        words = [special.get(word, word + "f" * short) for word in map(str, values)]
    lines = textwrap.fill(", ".join(words), 116, break_on_hyphens=False)
    return f"static const {kind} {name}[] = {{\n{textwrap.indent(lines, '    ')}\n}};\n"


def _strings(name: str, texts: Sequence[str]) -> str:
    """Write the user's names as string literals, with every byte escaped that could mean anything in C."""
    literals = [
        re.sub(rb"[^A-Za-z0-9 _.,()\[\]-]", lambda byte: b"\\%03o" % byte[0][0], text.encode(errors="replace")).decode()
        for text in texts
    ]
    return (
        f"\nconst char *const {name}[{len(texts)}] = {{\n" + "".join(f'    "{each}",\n' for each in literals) + "};\n"
    )
