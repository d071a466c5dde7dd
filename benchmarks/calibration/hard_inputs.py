"""The vectors that structured maps find hardest."""

import numpy as np

from lowdim._core.types import Array


def hard_inputs(d: int) -> dict[str, Array]:
    """Unit vectors by name."""
    run = 1 << (d.bit_length() - 1)
    columns = np.arange(d)
    found = {}
    for count in (1, 2, 3, 4, 8, 16, 32, 64):
        if count > run // 2:
            break
        places = {"aligned": columns[:count], "at the end": columns[-count:]}
        if count > 1:
            places["strided"] = columns[: run : run // count][:count]
        if count in (2, 8):
            places["adjacent"] = columns[5 : 5 + count]
        for layout, chosen in places.items():
            found[f"{count} {layout}"] = np.isin(columns, chosen).astype(float)
    spikes = np.isin(columns, (0, run // 2))
    found["two spikes, diffuse rest"] = np.where(spikes, 0.6, np.sqrt(0.28 / d))
    found["constant"] = np.ones(d)
    found["Hadamard row"] = (-1.0) ** np.bitwise_count(columns & 0b101101)
    return {name: vector / np.linalg.norm(vector) for name, vector in found.items()}
