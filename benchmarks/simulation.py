"""The paper's simulation: its kernel PCA beside MP-PCA, on patches of 125 tensor signals.

This is what `kpca-simulate --draws 500 --block 20` computes: 500 draws a cell, where the paper has 5,000.
Errors are NRMSE in percent, and their standard errors come from the scatter of the blocks. Two methods tie
within two standard errors. The paper gives its numbers in a figure and a supplement that we did not have, so
they can only be held against the claims in its text.

The paper's wording suggests that it scored FA and MD against the patch's mean. That score rewards blur, as
the last column of the second table shows. KPCA should gain as a patch becomes less uniform, if it captures
non-linear structure; the third table varies the spread of the orientations.
"""

from dataclasses import replace

import numpy as np

from kpca_bids.evaluate.simulation.experiment import ARMS, QUANTITIES, CellResult, Design, simulate

DESIGN = Design(draws=500, block=20)
MPPCA, KPCA, BLUR = map(ARMS.index, ("mppca", "kpca-paper", "patch-mean"))
TITLES = ("Signal", "FA", "MD", "FA, against the patch's mean", "MD, against the patch's mean")


def table(title: str, header: list[str], rows: list[list[object]]) -> None:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    print(f"\n## {title}\n", *lines, sep="\n", flush=True)


def errors(result: CellResult) -> list[str]:
    return [" / ".join(f"{error:.1f}" for error in result.nrmse[:BLUR, number]) for number in range(3)]


def tally(results: list[CellResult], quantity: int) -> list[object]:
    error = np.array([result.nrmse[:, quantity] for result in results])
    doubt = np.array([np.hypot(*result.standard_error[[MPPCA, KPCA], quantity]) for result in results])
    lead, ratio = (error[:, MPPCA] - error[:, KPCA]) / doubt, error[:, KPCA] / error[:, MPPCA]

    def means(field: str) -> str:
        values = np.array([getattr(result.cell, field) for result in results])
        return ", ".join(f"{ratio[values == value].mean():.2f}" for value in np.unique(values))

    counts = [np.sum(lead > 2), np.sum(abs(lead) <= 2), np.sum(lead < -2)]
    blurred = np.sum(error[:, BLUR] < error[:, KPCA])
    return [TITLES[quantity], *counts, f"{ratio.mean():.2f}", means("directions"), means("snr"), blurred]


def main() -> None:
    results = simulate(DESIGN)
    shown = [one for one in results if (one.cell.directions, one.cell.bvalue) == (64, 1200)]
    table(
        "The paper's figure: 64 directions at b=1200 (noisy / MP-PCA / KPCA)",
        ["SNR (weighted)", "True FA", *TITLES[:3]],
        [[f"{one.cell.snr:g} ({one.snr_dwi:.1f})", one.cell.fa, *errors(one)] for one in shown],
    )
    header = ["Error of", "KPCA lower", "Tie", "MP-PCA lower", "KPCA / MP-PCA", "At 32, 64, 128 directions"]
    rows = [tally(results, quantity) for quantity in range(len(QUANTITIES))]
    table(f"All {len(results)} cells", [*header, "At SNR 5, 8, 15", "The patch's mean beats KPCA"], rows)
    few = replace(DESIGN, draws=200, directions=(64,), bvalues=(1200,), snrs=(5.0, 15.0), fas=(0.6,))
    rows = [
        [f"{spread}°", f"{one.cell.snr:g}", *errors(one)]
        for spread in (0, 10, 30, 90)
        for one in simulate(replace(few, spread=spread))
    ]
    table("The orientations' spread, at FA 0.6 (noisy / MP-PCA / KPCA)", ["Spread", "SNR", *TITLES[:3]], rows)


if __name__ == "__main__":
    main()
