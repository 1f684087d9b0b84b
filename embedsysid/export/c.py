"""The C writer: a self-contained folder with the library files, the model, a Makefile and a self-test."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from string import Template

import numpy as np

from embedsysid.export.c_forms import Part, part
from embedsysid.export.c_text import Constants, braced, prefixed, string
from embedsysid.export.conditioning import Conditioning, InputRule, OutputRule
from embedsysid.export.description import Export
from embedsysid.export.folder import write_files

HERE = Path(__file__).resolve().parent
LEARN_SIGNATURE = "esi_status NAME_learn(NAME_t *s, const NAME_real *inputs, NAME_real y)"
LEARN_COMMENT = (
    "/* Learns a late value y, given a copy of s->inputs from the step at which it was sampled. */"
)


def export(description: Export, folder: Path) -> list[Path]:
    """Write the files, and return their paths."""
    return write_files(folder, _Writer(description).files(), f"{description.name}-c.sha256")


def port_folder() -> Path:
    """firmware_port, which a wheel holds inside the package, and a checkout beside it."""
    installed = HERE.parent / "firmware_port"
    return installed if (installed / "src").is_dir() else HERE.parents[1] / "firmware_port"


def library_files(modules: Iterable[str]) -> dict[str, str]:
    """The sources of these modules and of all that they include, by file name."""
    files: dict[str, str] = {}
    wanted = list(modules)
    while wanted:
        for path in sorted((port_folder() / "src").glob(f"esi_{wanted.pop()}*.[ch]")):
            if path.name not in files:
                files[path.name] = path.read_text("ascii")
                wanted += re.findall(r'#include "esi_(\w+)\.h"', files[path.name])
    return dict(sorted(files.items()))


class _Writer:
    def __init__(self, description: Export) -> None:
        self.export, self.conditioning = description, description.conditioning
        self.data = Constants(description.double)
        self.part: Part = part(description.form, self.data)
        self.delays = sum(rule.delay for rule in self.conditioning.inputs)
        conditioned = self.conditioning.inputs or self.conditioning.outputs
        self.modules = [self.part.module] + ["condition"] * bool(conditioned)

    def files(self) -> dict[str, str]:
        name, library = self.export.name, library_files(self.modules)
        precision = f"#define ESI_DOUBLE {int(self.export.double)}\n"
        library["esi_base.h"] = re.sub(r"#ifndef ESI_DOUBLE\n.*\n#endif\n", precision, library["esi_base.h"])
        files = {f"{name}.h": self.header(), f"{name}.c": self.source()}
        files |= {self.code(file): self.code(content) for file, content in library.items()}
        makefile = self.filled(
            "Makefile",
            objects=" ".join(f"{file[:-2]}.o" for file in files if file.endswith(".c")),
            headers=" ".join(file for file in files if file.endswith(".h")),
        )
        return files | {f"{name}_test.c": self.self_test(), "Makefile": makefile, "README.md": self.readme()}

    def code(self, text: str) -> str:
        return prefixed(text, self.export.name)

    def filled(self, template: str, **fields: object) -> str:
        """The fields go in as they are, so that a user's text among them is never taken for code."""
        export = self.export
        period = f"every {export.period:g} s" if export.period else "once a sample"
        target_use = (
            "y is the measured target, or NaN; it is learned after the estimate is made."
            if export.adaptive
            else "y is the measured target, or NaN; the model's lags take it."
            if export.reads_target
            else "y is ignored."
        )
        text = self.code((HERE / "templates" / f"{template}.in").read_text("ascii"))
        return (
            Template(text)
            .substitute(fields, title=export.title, period=period, target_use=target_use)
            .rstrip()
            + "\n"
        )

    def block(self, statements: Sequence[str]) -> str:
        if any("&model" in each for each in statements):
            statements = [f"const {self.part.model_type} model = MODEL;", *statements]
        return textwrap.indent(self.code("\n".join(statements)), "    ")

    def signals(self) -> list[tuple[str, str, str]]:
        """Each signal's place, its label, and what is done to it."""
        export, rules = self.export, self.conditioning
        inputs = zip(
            export.input_labels, rules.inputs or [InputRule()] * len(export.input_labels), strict=True
        )
        outputs = zip(
            export.target_labels, rules.outputs or [OutputRule()] * len(export.target_labels), strict=True
        )
        rows = [(f"x[{i}]", label, rule.summary) for i, (label, rule) in enumerate(inputs)]
        if export.reads_target:
            rows.append(("y", export.target_labels[0], InputRule(*rules.target_range or ()).summary))
        return rows + [(f"s.estimates[{j}]", label, rule.summary) for j, (label, rule) in enumerate(outputs)]

    def header(self) -> str:
        export, members = self.export, list(self.part.members)
        if self.conditioning.inputs:
            members.append("esi_input tracks[NAME_INPUTS];")
        if self.delays:
            members += [f"NAME_real delayed[{self.delays}];", f"uint8_t delayed_statuses[{self.delays}];"]
        learn = f"\n{LEARN_COMMENT}\n{LEARN_SIGNATURE};\n" if self.part.learns_late else ""
        return self.filled(
            "NAME.h",
            signals="\n".join(f" * {place:16}{label}" for place, label, _ in self.signals()),
            includes=self.code("\n".join(f'#include "esi_{module}.h"' for module in sorted(self.modules))),
            inputs=len(export.input_tags),
            outputs=len(export.target_tags),
            input_tags=_strings(export.input_tags),
            target_tags=_strings(export.target_tags),
            defines=self.code(self.part.defines),
            members=self.block(["/* The rest is internal. */", *members]) + "\n" if members else "",
            learn_declaration=self.code(learn),
        )

    def source(self) -> str:
        rules, data, own = self.conditioning, self.data, self.part
        restart = ["esi_inputs_init(s->tracks, NAME_INPUTS);"] if rules.inputs else []
        screen = _screen(rules, data)
        call = own.call.format(x="s->inputs", y="y", estimates="s->estimates")
        step = ["esi_copy(s->inputs, x, NAME_INPUTS);", *screen, f"s->status = {call};"]
        if rules.inputs:
            rows = [
                [*map(data.bound, (r.low, r.high)), data.real(r.gain), r.hold, r.delay] for r in rules.inputs
            ]
            data.table("esi_input_rule", "input_rules", map(braced, rows), 3 * data.real_bytes + 8)
            lines = "s->delayed, s->delayed_statuses" if self.delays else "NULL, NULL"
            step[0] = (
                "const esi_status of_inputs =\n"
                f"    esi_inputs_step(input_rules, s->tracks, NAME_INPUTS, {lines}, x, s->inputs);"
            )
            step += [
                "if (of_inputs >= ESI_WARMING_UP) esi_fill(s->estimates, ESI_NAN, NAME_OUTPUTS);",
                "if (of_inputs >= ESI_WARMING_UP || of_inputs > s->status) s->status = of_inputs;",
            ]
        if rules.outputs:
            rows = [[data.real(r.bias), *map(data.bound, (r.low, r.high))] for r in rules.outputs]
            data.table("esi_output_rule", "limits", map(braced, rows), 3 * data.real_bytes)
            step.append(
                "s->status = esi_worse(s->status, esi_outputs_step(limits, NAME_OUTPUTS, s->estimates));"
            )
        if "{y}" not in own.call:
            step.append("(void)y;")
        late = [
            "NAME_real unused;",
            *screen,
            f"return {own.call.format(x='inputs', y='y', estimates='&unused')};",
        ]
        learn = f"\n{self.code(LEARN_SIGNATURE)}\n{{\n{self.block(late)}\n}}" if own.learns_late else ""
        return self.filled(
            "NAME.c",
            constants=self.code(str(data)),
            init=self.block([*own.init, *restart]) + "\n" if own.init or restart else "",
            gap=self.block([*own.gap, *restart] or ["(void)s;"]),
            step=self.block(step),
            learn_definition=learn,
        )

    def self_test(self) -> str:
        vectors, data = self.export.vectors, Constants(self.export.double)
        data.reals("steps", np.column_stack([vectors.x, vectors.y]))
        for name, values in (("expected", vectors.expected), ("tolerances", vectors.tolerances)):
            cells = ["(double)NAN" if math.isnan(value) else repr(value) for value in values.ravel().tolist()]
            data.table("double", name, cells, 8)
        rows, learning = len(vectors.x), ""
        if vectors.objective_limit is not None:
            learning = self.filled("objective.c", limit=repr(vectors.objective_limit))
        elif vectors.error_limit is not None:
            rows, learning = (
                vectors.compared,
                self.filled("learning.c", limit=repr(vectors.error_limit), rows=rows),
            )
        return self.filled(
            "NAME_test.c",
            rows=rows,
            compared=vectors.compared,
            constants=self.code(str(data)),
            learning_function=learning,
            learning_check="    if (!learns_as_well(&s)) failures++;\n" if learning else "",
        )

    def readme(self) -> str:
        export, size = self.export, self.data.real_bytes
        reals = self.part.reals + len(export.input_tags) + len(export.target_tags) + self.delays
        tracks = len(self.conditioning.inputs) * (3 * size + 8 + size)
        ram = (
            size * reals + self.part.member_bytes + tracks + self.delays + 2 * size
        )  # with status and padding
        return self.filled(
            "README.md",
            signal_rows="\n".join(
                f"| `{place}` | `{label}` | {done} |" for place, label, done in self.signals()
            ),
            ram=f"{ram:,}",
            constant_bytes=f"{self.data.bytes:,}",
            work=self.code(self.part.work),
            notes=export.notes,
        )


def _screen(rules: Conditioning, data: Constants) -> list[str]:
    """Statements that make a y outside its valid range unusable."""
    if rules.target_range is None:
        return []
    low, high = map(data.bound, rules.target_range)
    return [f"if (y < {low} || y > {high}) y = 2 * ESI_LARGEST;"]


def _strings(tags: Sequence[str]) -> str:
    return "{ \\\n" + "".join(f"    {string(tag)}, \\\n" for tag in tags) + "}"
