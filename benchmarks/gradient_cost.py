"""What ``rom.gradient`` costs beside ``rom.solve``, as the parameters grow in number."""

from functools import partial

import workloads
from measure import best

import fxprecond as fx

SIZE, POINTS = 30, 1000

if __name__ == "__main__":
    print("parameters | solve in a batch | gradient in a batch | solve alone | gradient alone")
    for side in (2, 4, 6):
        rom = fx.reduce(workloads.problem(*workloads.blocks(24, side)), 1e-9, max_size=SIZE)
        many = rom.parameters.sample(POINTS)
        one = {name: column[0] for name, column in many.items()}
        seconds = [best(partial(call, many)) / POINTS for call in (rom.solve, rom.gradient)]
        seconds += [best(partial(call, one), 50) for call in (rom.solve, rom.gradient)]
        print(len(rom.parameters), *(f"{1e6 * each:.0f} µs" for each in seconds), sep=" | ")
