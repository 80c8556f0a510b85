"""§3.3 and §4.2: four HR diagrams seen through the epicyclic model of the paper's Table 1."""

import numpy as np

from scripts.figures import cells, spread
from surveylf import paper
from surveylf.core.constants import KMS_PER_PC_MASYR
from surveylf.core.geometry import (
    angles_deg,
    distance_modulus,
    distance_pc,
    tangent_vectors,
    unit_vectors,
)
from surveylf.galaxy.loading import load_galaxy
from surveylf.galaxy.models import distribution_functions
from surveylf.kernel.basis import shell_volumes
from surveylf.kernel.proper_motions import ProperMotions, Rectangles
from surveylf.kernel.sightlines import Sightlines
from surveylf.kernel.volumes import densities_along
from surveylf.paper.least_squares import ChiSquared, roughness_matrix
from surveylf.paper.smooth_bases import SmoothBasis
from surveylf.paper.solver import solve
from surveylf.report.style import INK, component_colours, new_figure

GALAXY = load_galaxy("pichon2002")
POPULATIONS = distribution_functions(GALAXY, "epicyclic")  # from the youngest to the oldest
FARTHEST_PC = 4000.0
SEEDS = range(2002, 2007)
ROWS = {
    "lower": "lower main sequence, worst",
    "turn-offs": "worst turn-off",
    "oldest": "LF of the oldest",
    "youngest": "LF of the youngest",
}
PM_EDGES = np.linspace(-200.0, 200.0, 8)
MAG_EDGES = np.linspace(2.0, 22.0, 21)
EDGES = (np.linspace(0, 360, 37), np.linspace(0, 90, 10), PM_EDGES, PM_EDGES, MAG_EDGES)
COLOURS = 20
ABS_MAG = SmoothBasis(-1.0, 8.5, 20)

# Tracks on the grid: the main sequence drops one node of M with each colour.
TURN_OFFS = (2, 5, 8, 11)
GIANT_SHARES = (0.002, 0.005, 0.01, 0.02)  # of the stars at the turn-off, in each cell
LOWER_MAIN_SEQUENCE = np.arange(14, 20)


def tracks():
    """Φ(colour, M, population) ∝ L^(−2.35/3.2) on the main sequence, with giant branches."""
    phi = np.zeros((COLOURS, ABS_MAG.size, len(POPULATIONS)))
    salpeter = 10 ** (0.4 * 2.35 / 3.2 * ABS_MAG.nodes)
    for k, (turn_off, share) in enumerate(zip(TURN_OFFS, GIANT_SHARES, strict=True)):
        dwarfs, giants = np.arange(turn_off, COLOURS), np.arange(turn_off + 1, COLOURS)
        phi[dwarfs, dwarfs, k] = salpeter[dwarfs]
        climb = (giants - turn_off) / (COLOURS - 1 - turn_off)
        nodes = np.round(turn_off * (1 - climb**2)).astype(int)
        phi[giants, nodes, k] = share * salpeter[turn_off]
    return phi


def sky_cells():
    """36 × 9 cells of 10°, each of 2 × 2 patches of 2 × 8 sightlines."""
    cell_l, cell_b, patch_l, patch_b, line_l, line_b = np.indices((36, 9, 2, 2, 2, 8)).reshape(
        6, -1
    )
    l = 10 * cell_l + 5 * patch_l + 2.5 * (line_l + 0.5)
    b = 10 * cell_b + 5 * patch_b + 0.625 * (line_b + 0.5)
    area = np.radians(2.5) * np.radians(0.625) * np.cos(np.radians(b))
    return Sightlines(
        nside=0,
        index=np.arange(len(l)),
        area=area,
        direction=unit_vectors(l, b),
        patch=np.arange(len(l)) // 16,
        pixels=np.arange(36 * 9),
        pixel_starts=np.arange(0, 36 * 9 * 4 + 1, 4),
    )


def model_matrix():
    """The paper's a: counts in (l, b, μ_l, μ_b, m) for a unit of each (M, population)."""
    step, sky = 0.1, sky_cells()
    moduli = np.arange(distance_modulus(FARTHEST_PC) - step / 2, distance_modulus(0.1), -step)
    distances = distance_pc(moduli)
    density = densities_along(sky, distances, POPULATIONS)
    motions = ProperMotions(sky, distances, POPULATIONS, density, PM_EDGES)
    volumes = (density * sky.area[:, None, None]).reshape(36 * 9, -1, *density.shape[1:]).sum(1)
    volumes *= shell_volumes(moduli, step)[:, None]

    mags, weighted = ABS_MAG.quadrature(per_step=64)
    below = np.cumsum(weighted, axis=0) - weighted / 2
    limits = MAG_EDGES[:, None] - moduli
    in_bin = np.diff([np.interp(limits, mags, column) for column in below.T], axis=1)

    l_bins, b_bins = np.divmod(np.arange(49), 7)
    chances = np.empty((49, volumes[0].size), dtype=np.float32)
    matrix = np.empty((36 * 9, 49, len(MAG_EDGES) - 1, ABS_MAG.size, len(POPULATIONS)))
    for cell, volume in enumerate(volumes):
        motions.fill(cell, 0.0, Rectangles.of_bins(l_bins, b_bins), chances)
        stars = chances.reshape(49, *volume.shape) * volume
        matrix[cell] = np.einsum("qmd,pdk->pmqk", in_bin, stars, optimize=True)
    return matrix.reshape(-1, ABS_MAG.size * len(POPULATIONS))


def draw_positions(population, stars_per_pc3, rng):
    """Yield the places of a Poisson process, thinned from one whose density is ∝ 1/(z + 50 pc)."""
    span = np.log1p(FARTHEST_PC / 50.0)

    def propose(count):
        z = 50.0 * np.expm1(span * rng.random(count))
        position = np.column_stack([rng.uniform(-FARTHEST_PC, FARTHEST_PC, (count, 2)), z])
        position = position[np.linalg.norm(position, axis=1) < FARTHEST_PC]
        return position, population.density(position) * (position[:, 2] + 50.0)

    ceiling = 1.1 * propose(1_000_000)[1].max()
    proposals = rng.poisson(stars_per_pc3 * ceiling * span * (2 * FARTHEST_PC) ** 2)
    for start in range(0, proposals, 1_000_000):
        position, height = propose(min(1_000_000, proposals - start))
        yield position[ceiling * rng.random(len(height)) < height]


def count_star_by_star(phi, rng):
    """Counts (colour, cell) of stars drawn from the Shu function itself, with no kernel."""
    shape = (COLOURS, *(len(edges) - 1 for edges in EDGES))
    counts = np.zeros(np.prod(shape))
    for k, population in enumerate(POPULATIONS):
        stars = phi[:, :, k].ravel() * ABS_MAG.step
        for position in draw_positions(population, stars.sum(), rng):
            drawn = rng.choice(len(stars), len(position), p=stars / stars.sum())
            colour, node = np.divmod(drawn, ABS_MAG.size)
            # A cubic B-spline is the distribution of a sum of four uniform numbers.
            scatter = ABS_MAG.step * rng.uniform(-0.5, 0.5, (4, len(node))).sum(axis=0)
            distance, (l, b) = np.linalg.norm(position, axis=1), angles_deg(position)
            velocity = population.draw_velocities(position, rng)
            pm_l, pm_b = (
                (axis * velocity).sum(axis=1) / (KMS_PER_PC_MASYR * distance)
                for axis in tangent_vectors(l, b)
            )
            mag = ABS_MAG.nodes[node] + scatter + distance_modulus(distance)
            values = (l, b, pm_l, pm_b, mag)
            bins = np.array(
                [colour, *(np.digitize(v, e) - 1 for v, e in zip(values, EDGES, strict=True))]
            )
            inside = ((bins >= 0) & (bins < np.array(shape)[:, None])).all(axis=0)
            np.add.at(counts, np.ravel_multi_index(bins[:, inside], shape), 1.0)
    return counts.reshape(COLOURS, -1)


def invert(matrix, counts):
    """Each colour alone. The variances come first from the counts, and then from the fit."""
    shape = (ABS_MAG.size, len(POPULATIONS))
    recovered, roughness = np.zeros((COLOURS, *shape)), roughness_matrix(shape)
    # Many cells, such as those of faint and fast stars, can hold next to nothing.
    cells = matrix @ (1 / matrix.sum(axis=0)) > 1e-11
    matrix = matrix[cells]
    for colour in np.flatnonzero(counts.any(axis=1)):
        n = counts[colour, cells]
        variance = n + 1.0
        for _ in range(3):
            a, y = matrix * variance[:, None] ** -0.5, n * variance**-0.5
            sums = ChiSquared.of_sums(a.T @ a, y @ a, y @ y, len(y))
            x = solve(paper.Solver(), sums, roughness).x
            variance = matrix @ x + 0.01
        recovered[colour] = x.reshape(shape)
    return recovered


def errors(truth, recovered):
    """Relative errors in cells of the HR diagram, and their means over a population's LF."""

    def mean_error(true, found):
        return np.mean(np.abs(found[true > 0] / true[true > 0] - 1))

    lower = (LOWER_MAIN_SEQUENCE, LOWER_MAIN_SEQUENCE)
    turn_offs = (TURN_OFFS, TURN_OFFS, range(len(POPULATIONS)))
    true_lf, found_lf = truth.sum(axis=0), recovered.sum(axis=0)
    return {
        "lower main sequence, worst": np.abs(
            recovered[lower].sum(1) / truth[lower].sum(1) - 1
        ).max(),
        "the same by population, mean": mean_error(truth[lower], recovered[lower]),
        "worst turn-off": np.abs(recovered[turn_offs] / truth[turn_offs] - 1).max(),
        "LF of the oldest": mean_error(true_lf[:, -1], found_lf[:, -1]),
        "LF of the youngest": mean_error(true_lf[:, 0], found_lf[:, 0]),
    }


def draw(cases):
    figure = new_figure((8.0, 3.6))
    axes = figure.subplots(1, len(cases), sharey=True)
    for ax, (title, (truth, recovered)) in zip(axes, cases.items(), strict=True):
        for k, colour in enumerate(component_colours(len(POPULATIONS))):
            true, found = (
                phi[:, :, k].sum(axis=0) * 10.0**-k / truth.max() for phi in (truth, recovered)
            )
            label = f"{GALAXY.components[k].sigma_z_kms:.1f} km/s"
            ax.semilogy(ABS_MAG.nodes[true > 0], true[true > 0], color=INK, linewidth=0.7)
            ax.semilogy(ABS_MAG.nodes, found, "o", color=colour, markersize=4, label=label)
        ax.set(title=title, xlabel="M (mag)", ylim=(2e-7, 2))
    axes[0].set_ylabel("LF, each population shifted down 10×")
    axes[0].legend(title="σ_z", loc="lower right")
    return figure


def recover(mock_stars=1e7):
    matrix, shape = model_matrix(), tracks()
    seen = shape * matrix.sum(axis=0).reshape(shape.shape[1:])
    # The paper's ratio is that of the stars counted in each occupied cell of an HR diagram.
    signal_to_noise = np.sqrt(seen[seen > 0]).mean()

    def from_kernel(phi, rng):
        return rng.poisson(phi.reshape(COLOURS, -1) @ matrix.T).astype(float)

    cases, plotted = [], {}
    for title, scale, count, seeds in (
        ("Own kernel, S/N 2000", (2000.0 / signal_to_noise) ** 2, from_kernel, SEEDS),
        (None, 70_000.0**2 / seen.sum(axis=-1).max(), from_kernel, SEEDS),
        (None, mock_stars / seen.sum(), from_kernel, SEEDS),
        ("Star by star", mock_stars / seen.sum(), count_star_by_star, SEEDS[:1]),
    ):
        truth = scale * shape
        fits = [invert(matrix, count(truth, np.random.default_rng(seed))) for seed in seeds]
        cases.append((scale, [errors(truth, one) for one in fits]))
        if title:
            plotted[title] = truth, fits[0]
    yield "stars", cells([scale * seen.sum() for scale, _ in cases], ".1e")
    yield "signal-to-noise", cells([signal_to_noise * scale**0.5 for scale, _ in cases], ",.0f")
    for name, key in ROWS.items():
        found = [[one[key] for one in draws] for _, draws in cases]
        yield name, " | ".join([*(spread(one, ".1%") for one in found[:-1]), f"{found[-1][0]:.1%}"])
    yield "epicyclic", draw(plotted)
