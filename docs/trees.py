"""Draw the README's figure, trees.png. Run `python docs/trees.py`, with the `plot` extra."""

from pathlib import Path

import matplotlib.pyplot as plt

import hetjax as hj


def main() -> None:
    trees = hj.datasets.trees()
    scales = {"Ordinary regression": "~ 1", 'With scale="~ log(diameter)"': "~ log(diameter)"}
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.3), sharey=True, layout="constrained")
    for ax, (title, scale) in zip(panels, scales.items(), strict=True):
        hj.fit("volume ~ I(diameter**2)", trees, scale=scale).plot("fitted", "diameter", ax=ax)
        ax.set(title=title, xlabel="Diameter (inches)", ylabel="Volume (cubic feet)")
        ax.text(0.03, 0.92, "Bands: 1 and 2 standard deviations", transform=ax.transAxes, size=9)
        ax.label_outer()
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main()
