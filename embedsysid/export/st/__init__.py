"""The Structured Text writer: a function block, a self-test program, and both as PLCopen XML."""

import math
import textwrap
from functools import partial
from pathlib import Path

import numpy as np

from embedsysid.export import text
from embedsysid.export.conditioning import InputRule, OutputRule
from embedsysid.export.description import Export
from embedsysid.export.folder import write_files
from embedsysid.export.st import parts, plcopen, tables
from embedsysid.export.st.source import BYTES, Part, Writer, commented, joined, merged, units

LONGEST_PIN = 32  # some PLCs take no more
UNIT_SUFFIXES = (
    "FB",
    "Test",
    "Vectors",
    "Tanh",
    "Window",
    "Fade",
    "Random",
    "Change",
    "Sort",
    "Rotate",
    "FromAxes",
)


def export(description: Export, folder: Path) -> list[Path]:
    """Write the files, and return their paths."""
    return write_files(folder, _Files(description).all(), f"{description.name}-st.sha256")


class _Files:
    def __init__(self, export: Export) -> None:
        self.export = export
        self.inputs = [self.pin(f"In{i}", tag) for i, tag in enumerate(export.input_tags, 1)]
        self.flags = [f"In{i}Valid" for i, _ in enumerate(self.inputs, 1)]
        self.outputs = [self.pin(f"Out{j}", tag) for j, tag in enumerate(export.target_tags, 1)]
        self.target = self.pin("Target", export.target_tags[0])
        self.target_rule = InputRule(*export.conditioning.target_range or ())
        self.writer = Writer(
            export.double,
            name=export.name,
            period=f"every {export.period:g} s" if export.period else "at each sample",
            target=self.target,
            last_input=len(self.inputs) - 1,
            last_output=len(self.outputs) - 1,
        )
        self.model = parts.model(export.form, self.writer)

    def pin(self, prefix: str, tag: str) -> str:
        """The prefix makes it unique, and no keyword. It must not hide one of the units either."""
        name = text.identifier(f"{prefix}_{tag}")[:LONGEST_PIN].rstrip("_")
        taken = {f"{self.export.name}_{suffix}".lower() for suffix in UNIT_SUFFIXES}
        return prefix if name.lower() in taken else name

    def all(self) -> dict[str, str]:
        name, block, test = self.export.name, self.block(), self.self_test()
        heading = f"(* {self.export.title} Written by embedsysid export. *)"
        return {
            f"{name}.st": f"{heading}\n\n{block}\n",
            f"{name}_test.st": f"{heading}\n\n{test}\n",
            f"{name}.xml": plcopen.project(name, self.export.title, units(f"{block}\n{test}")),
            "README.md": self.readme(block) + "\n",
        }

    def pins(self) -> Part:
        export, real = self.export, self.writer.real_type
        inputs = []
        for pin, flag, label in zip(self.inputs, self.flags, export.input_labels, strict=True):
            inputs += [commented(f"{pin} : {real};", label), f"{flag} : BOOL := TRUE;"]
        if export.reads_target:
            inputs += [
                commented(f"{self.target} : {real};", export.target_labels[0]),
                "TargetValid : BOOL; (* the target was measured at this sample *)",
            ]
        outputs = zip(self.outputs, export.target_labels, strict=True)
        return {
            "inputs": joined(inputs),
            "estimates": joined(commented(f"{pin} : {real};", f"estimate of {tag}") for pin, tag in outputs),
            "reset": joined(f"{pin} := 0.0;" for pin in self.outputs),
            "read": joined(
                f"x[{i}] := {pin};\ngood[{i}] := {self.flags[i]};" for i, pin in enumerate(self.inputs)
            ),
            "write": joined(f"{pin} := estimates[{j}];" for j, pin in enumerate(self.outputs)),
        }

    def block(self) -> str:
        writer, rules = self.writer, self.export.conditioning
        stages = [
            self.pins(),
            parts.input_rules(rules.inputs, writer) if rules.inputs else writer.sections("sensor", "check"),
            parts.target_rule(self.target_rule, writer) if self.export.reads_target else {},
            *self.model.parts,
            writer.sections("sensor", "screen"),
            writer.sections("sensor", "verdict") if rules.inputs else {},
            parts.output_rules(rules.outputs, writer) if rules.outputs else {},
        ]
        places = (
            "units inputs estimates outputs constants variables restart load reset read sample write scan"
        )
        fields = {
            place: joined((stage.get(place, "") for stage in stages), blank=place == "sample")
            for place in places.split()
        }
        if fields["restart"]:
            statements = textwrap.indent(fields["restart"], "    ")
            fields["restart"] = f"IF Gap OR Reset OR NOT initialised THEN\n{statements}\nEND_IF;"
        return joined([fields["units"], writer.filled(writer.template("block"), **fields)], blank=True)

    def self_test(self) -> str:
        vectors, constant = self.export.vectors, partial(tables.constant, self.writer)
        readings, pins = vectors.x, list(zip(self.inputs, self.flags, strict=True))
        if self.export.reads_target:
            readings = np.column_stack([readings, vectors.y])
            pins.append((self.target, "TargetValid"))
        constants = [
            constant("ROW_COUNT", len(readings)),
            constant("COMPARED_ROWS", vectors.compared, "later ones need only agree on Valid"),
        ]
        recorded = {
            "X": np.nan_to_num(readings),
            "Good": ~np.isnan(readings),
            "Expected": np.nan_to_num(vectors.expected),
            "Valid": np.asarray(~np.isnan(vectors.expected).any(axis=1)),
            "Tolerance": np.broadcast_to(vectors.tolerances, vectors.expected.shape),
        }
        finish = "Done := TRUE;"
        if vectors.objective_limit is not None:
            constants.append(constant("ERROR_SUM_LIMIT", vectors.objective_limit))
            finish = self.writer.sections("models", "settling")["test"]
        program = self.writer.filled(
            self.writer.template("test"),
            constants=merged(*constants)["constants"],
            arguments=joined(
                f"{pin} := recorded.X[{i}], {flag} := recorded.Good[{i}],"
                for i, (pin, flag) in enumerate(pins)
            ),
            collect=joined(f"estimates[{j}] := sensor.{pin};" for j, pin in enumerate(self.outputs)),
            finish=finish,
        )
        return joined(
            [tables.row_block(self.writer, "Vectors", recorded, in_order=True), program], blank=True
        )

    def readme(self, block: str) -> str:
        export, rules = self.export, self.export.conditioning
        input_rules = rules.inputs or [InputRule()] * len(self.inputs)
        output_rules = rules.outputs or [OutputRule()] * len(self.outputs)
        signals: list[tuple[str, str, InputRule | OutputRule]] = [
            *zip(self.inputs, export.input_labels, input_rules, strict=True),
            *([(self.target, export.target_labels[0], self.target_rule)] if export.reads_target else []),
            *zip(self.outputs, export.target_labels, output_rules, strict=True),
        ]
        call = [
            f"{pin} := reading{i}, {self.flags[i - 1]} := good{i}," for i, pin in enumerate(self.inputs, 1)
        ]
        if export.reads_target:
            call.append(f"{self.target} := measured, TargetValid := measuredNow,")
        sizes = [
            (variable.section == "VAR CONSTANT", math.prod(variable.sizes) * BYTES.get(variable.kind, 0))
            for unit in units(block)
            for variable in unit.variables
        ]
        return self.writer.filled(
            self.writer.template("README.md"),
            title=self.export.title,
            call=joined(call),
            estimate=self.outputs[0],
            signal_rows=joined(f"| `{pin}` | `{label}` | {rule.summary} |" for pin, label, rule in signals),
            ram=f"{sum(size for constant, size in sizes if not constant):,}",
            constant_bytes=f"{sum(size for constant, size in sizes if constant):,}",
            work=self.model.work,
            remarks=joined(part.get("readme", "") for part in self.model.parts),
            longest_initialiser=tables.LONGEST_INITIALISER,
            notes=export.notes,
        )
