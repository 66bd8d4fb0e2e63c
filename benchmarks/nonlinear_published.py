"""Nonlinear reduced models against published values, beside full solves on the same meshes.

    python benchmarks/nonlinear_published.py

demos/cylinder_flow.py does the same for the flow past a cylinder.
"""

import warnings

import numpy as np
import residuals
import ufl

import fxprecond as fx


def fold():
    script = residuals.bratu()
    try:
        fx.reduce(script.problem(), script.tol, progress=False)
    except fx.Error as error:
        print(f"Bratu's fold is at 6.808124423. With a range past it:\n  {error}")
    script.parameters = dict.fromkeys(script.parameters, fx.Parameter("lam", 0.1, 6.8))
    rom, values = (
        fx.reduce(script.problem(), script.tol, progress=False),
        np.arange(6.8, 6.82, 1e-6),
    )
    with warnings.catch_warnings(action="ignore"):
        last = values[~rom.solve({"lam": values}).failed].max()
    print(f"  a model of the range to 6.8 answers up to {last:.6f}")


def compare(title, script, point):
    problem = script.problem()
    answer = fx.reduce(problem, script.tol, progress=False).solve(point)
    [(name, true)] = problem.evaluate(problem.solve(point), point).items()
    value, band = answer.outputs[name], answer.output_errors[name]
    print(f"{title}\n  reduced {value:.6f} ± {band:.0e}; in full {true:.6f}")


if __name__ == "__main__":
    fold()
    cavity = residuals.lid(32, profile=lambda x: abs(x - 0.5) < 0.499)
    cavity.outputs = {"u": fx.At([0.5, 0.4531], ufl.split(cavity.u)[0][0])}
    compare("The cavity at Re = 100: −0.21090, to about 2% (Ghia et al.)", cavity, {"nu": 0.01})
    compare("NAFEMS T2: 927 K", residuals.bar(), {"emissivity": 0.98, "hot": 1000})
