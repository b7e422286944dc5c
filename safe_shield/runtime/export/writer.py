"""Writing the three files of an exported shield."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from string import Template

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.core.files import PathLike, write_text
from safe_shield.core.sensors import Sensors
from safe_shield.proof.shield_file import AnyCertificate
from safe_shield.runtime.export.sizes import parts_of
from safe_shield.runtime.export.vectors import replay_rows
from safe_shield.runtime.guard import Engine

FILES = ("shield.h", "shield.c", "shield_test.c")
_STACK_BYTES = 12_000


def export(certificate: AnyCertificate, engine: Engine, folder: PathLike) -> dict[str, int]:
    """Write `FILES`, and return the sizes that the header states."""
    if Path(folder).exists() and not Path(folder).is_dir():
        raise DataError(
            f"{folder} is a file.",
            "Name a folder for the C files.",
        )
    parts, actions = parts_of(engine), len(engine.low)
    sensors = certificate.request.sensors or Sensors.ideal(certificate.request.safe_set)
    arrays = parts.arrays | {"sensors": np.concatenate([*sensors.visible, sensors.period, sensors.centre])}
    constants = parts.constants | {"STATES": len(sensors.error), "DOUBTFUL": int(certificate.grade == "doubtful")}
    sizes = {
        "constant_bytes": 8 * sum(len(array) for array in arrays.values()),
        "memory_bytes": 8 * (2 + actions + parts.kept + parts.work),
        "multiply_adds": int(parts.multiply_adds),
    }
    period = "the period of its log" if certificate.period is None else f"a period of {certificate.period:.6g}"
    header = Template(_source("export/interface.h")).substitute(
        {name: f"{size:,}" for name, size in (sizes | {"stack_bytes": _STACK_BYTES}).items()},
        covered="the true state, given the stated sensor error" if sensors.error.any() else "the readings",
        grade=certificate.grade,
        risk=f"{certificate.risk:.3g}",
        confidence=f"{certificate.confidence:.6g}",
        period=f"It must run at {period}.",
        measurements=parts.measurements,
        actions=actions,
        kept=parts.kept,
        work=parts.work,
    )
    names = certificate.state_names[: certificate.request.safe_set.dim] + certificate.disturbance_names
    code = [
        '/* Written by safe-shield: see shield.h. */\n#include "shield.h"\n#include <math.h>\n#include <string.h>\n',
        _strings("shield_measurement_names[SHIELD_MEASUREMENTS]", names),
        _strings("shield_action_names[SHIELD_ACTIONS]", certificate.action_names),
        "".join(f"#define SHIELD_{name} ({value})\n" for name, value in constants.items()),
        *(_numbers(f"shield_{name}", array) for name, array in arrays.items()),
        *map(_source, ("export/memory.h", "screen.h", *parts.headers, "export/step.h")),
    ]
    check = [
        '/* Replays steps that Python took, and exits with 0 if all agree. */\n#include "shield.h"',
        "#include <math.h>\n#include <stdio.h>\n",
        _numbers("vectors", replay_rows(certificate, engine).ravel()),
        _source("export/check.h"),
    ]
    for name, text in zip(FILES, (header, "\n".join(code), "\n".join(check)), strict=True):
        write_text(Path(folder, name), text)
    return sizes


def _source(path: str) -> str:
    text = (Path(__file__).parents[1] / path).read_text(encoding="utf-8")
    return re.sub(r'^#include "[^"]+"\n', "", text, flags=re.MULTILINE)


def _numbers(name: str, values: Array) -> str:
    """Write doubles so that they read back exactly. Subnormal ones, which some compilers warn of, become 0."""
    text = ", ".join(map(repr, np.where(np.abs(values) < 1e-300, 0.0, values).tolist()))
    lines = textwrap.fill(text.replace("inf", "INFINITY").replace("nan", "NAN"), 116, break_on_hyphens=False)
    return f"static const double {name}[] = {{\n{textwrap.indent(lines, '    ')}\n}};\n"


def _strings(declaration: str, texts: Sequence[str]) -> str:
    """Write the user's names as string literals, with every byte escaped that could mean anything in C."""
    literals = [
        re.sub(rb"[^A-Za-z0-9 _.,()\[\]-]", lambda byte: b"\\%03o" % byte[0][0], text.encode(errors="replace")).decode()
        for text in texts
    ]
    return f"const char *const {declaration} = {{\n" + "".join(f'    "{each}",\n' for each in literals) + "};\n"
