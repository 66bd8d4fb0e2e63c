"""Exported models at work: under the sanitizers, and in FMPy."""

import re
from unittest import mock

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from support import processes

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

#: It reads calls from its input, and prints each answer. The workspace starts as NaN.
_DRIVER = """
#include <sanitizer/asan_interface.h>
#include <stdio.h>
#include <string.h>
#include "m.h"

int main(void) {
    static m_work work;
    double given[1 + M_PARAMETERS + M_INPUTS];
    m_answer a;
    memset(&work, 255, sizeof work);
    POISON
    for (int count; scanf("%d", &count) == 1;) {
        for (int i = 0; i < count; i++) if (scanf("%lf", given + i) != 1) return 1;
#if M_IN_TIME
        static int is_started;
        if (is_started++) m_step(&work, given[0], given + 1, &a);
        else m_start(&work, given[0], given + 1, given + 1 + M_PARAMETERS, &a);
#else
        m_solve(&work, given, &a);
#endif
        printf("%d %d %.17g %.17g", a.outside, a.failed, a.error, a.relative_error);
        for (int i = 0; m_output_names[i]; i++) printf(" %.17g", a.outputs[i]);
        for (int i = 0; m_output_names[i]; i++) printf(" %.17g", a.output_errors[i]);
        printf("\\n");
    }
    return 0;
}
"""


def sanitized(rom, folder, *flags):
    """A function from calls to their answers' columns. Each array of the workspace is fenced."""
    with mock.patch("fxprecond.compiled.c_program.ROOM_MULTIPLE", 1):
        _, header, _ = rom.export(folder / "m.c")
    member = re.compile(r"^    \w+ (\w+_\d+)\[\d+\];$", re.MULTILINE)
    fences = [f"work.after_{name}" for name in member.findall(header.read_text())]
    header.write_text(member.sub(r"\g<0> double after_\1[4];", header.read_text()))
    poison = "".join(f"ASAN_POISON_MEMORY_REGION({each}, sizeof {each});" for each in fences)
    (folder / "driver.c").write_text(_DRIVER.replace("POISON\n", poison + "\n"))
    command = ["cc", *STRICT, *SANITIZERS, *flags, "driver.c", "m.c", "-lm", "-o", "driver"]
    processes.run(*command, cwd=folder)

    def answers(calls):
        text = "\n".join(" ".join(map(str, [len(call), *call])) for call in calls)
        # Nothing is allocated, and the leak checker needs a right that containers withhold.
        said = processes.run(
            "./driver", cwd=folder, stdin=text, env={"ASAN_OPTIONS": "detect_leaks=0"}
        )
        return np.array([line.split() for line in said.stdout.splitlines()], float).T

    return answers


def assert_same(found, wanted, rtol=1e-9, of_errors=1e-5):
    """Two answers or runs. An estimate is a difference of solutions, and has fewer digits."""
    assert_array_equal(found.failed, wanted.failed)
    assert_array_equal(found.outside, wanted.outside)
    assert list(found.outputs) == list(wanted.outputs)
    assert_allclose(found.relative_error, wanted.relative_error, of_errors, rtol)
    size = _size(wanted.coefficients)
    assert_allclose(found.error, wanted.error, of_errors, rtol * size)
    assert_allclose(found.coefficients, wanted.coefficients, 0, rtol * size)
    for name, values in wanted.outputs.items():
        assert np.shape(found.outputs[name]) == np.shape(values)
        least = rtol * _size(values)
        assert_allclose(found.outputs[name], values, 0, least, err_msg=name)
        assert_allclose(found.output_errors[name], wanted.output_errors[name], of_errors, least)
        if hasattr(wanted, "corrections"):
            assert_allclose(found.corrections[name], wanted.corrections[name], of_errors, least)


def assert_columns(columns, wanted, rtol=1e-9, of_errors=1e-5):
    """The same for what ``sanitized`` gives, beside an answer."""
    outside, failed, _, relative_error, *rest = columns
    assert_array_equal(failed, wanted.failed)
    assert_array_equal(outside, wanted.outside)
    assert_allclose(relative_error, wanted.relative_error, of_errors, rtol)
    bands = rest[len(wanted.outputs) :]
    for (name, values), output, band in zip(wanted.outputs.items(), rest, bands, strict=False):
        assert_allclose(output, values, 0, rtol * _size(values))
        assert_allclose(band, wanted.output_errors[name], of_errors, rtol * _size(values))


def _size(values):
    return np.nanmax(np.append(abs(values), 0))


def wider(parameters, count, seed=0):
    """Points of which some are outside the ranges."""
    points = parameters.sample(count, seed)
    for index, each in enumerate(parameters):
        points[each.name][index::7] = each.high + 0.1 * (each.high - each.low)
    return points
