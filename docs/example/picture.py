"""Draw stacks of one grid side by side."""

from pathlib import Path

import click
import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@click.argument("output", type=click.Path(dir_okay=False, path_type=Path))
@click.argument("stacks", nargs=-1, required=True, type=FILE)
@click.option("--minus", type=FILE, help="A stack to subtract from each, to show what differs.")
def main(output: Path, stacks: tuple[Path, ...], minus: Path | None) -> None:
    """Write a picture of the STACKS to OUTPUT, smoothed and on one grey scale, and print the noise of each."""
    images = [fits.getdata(path).astype(float) for path in stacks]
    reference = fits.getdata(minus) if minus else np.zeros(images[0].shape)
    if any(image.shape != reference.shape for image in images):
        raise click.UsageError("the stacks are not on one grid")
    covered = np.nan_to_num(images[0]) != 0
    noise = mad_std(gaussian_filter(np.nan_to_num(images[0]), 2)[covered])
    columns = min(len(stacks), 2)
    rows = -(-len(stacks) // columns)
    figure = Figure(figsize=(4.5 * columns, 4.7 * rows), layout="constrained")
    for index, (path, image) in enumerate(zip(stacks, images, strict=True)):
        axes = figure.add_subplot(rows, columns, index + 1, xticks=[], yticks=[])
        shown = gaussian_filter(np.nan_to_num(image - reference), 2)
        axes.imshow(shown, origin="lower", cmap="gray_r", vmin=-2 * noise, vmax=8 * noise)
        axes.set_title(f"{path.stem} - {minus.stem}" if minus else path.stem)
        print(f"{path}: noise {mad_std(image[covered], ignore_nan=True):.2f}")
    figure.savefig(output, dpi=100)
    print(f"Picture: {output.resolve()}")


if __name__ == "__main__":
    main()
