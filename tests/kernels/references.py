"""What each kernel must compute, by brute force in NumPy."""

import numpy as np


def squared_distances(targets, points):
    return ((targets[:, None] - points[None]) ** 2).sum(axis=-1)


def cell_centres(shape):
    return np.indices(shape, dtype=float).reshape(2, -1).T


def distance_to(mask):
    squares = squared_distances(cell_centres(mask.shape), np.argwhere(mask))
    return np.sqrt(squares.min(axis=1, initial=np.inf)).reshape(mask.shape)


def raised_distance(heights):
    centres = cell_centres(heights.shape)
    squares = squared_distances(centres, centres) + heights.astype(float).ravel() ** 2
    return np.sqrt(squares.min(axis=1, initial=np.inf)).reshape(heights.shape)


def erode(mask, cells):
    return distance_to(~mask) > cells


def nearest(points, targets, k):
    squares = squared_distances(targets, points)
    index = np.argsort(squares, axis=1, kind="stable")[:, :k]
    distance = np.sqrt(np.take_along_axis(squares, index, axis=1))
    padding = (0, 0), (0, k - index.shape[1])
    return (
        np.pad(distance, padding, constant_values=np.inf),
        np.pad(index, padding, constant_values=-1),
    )


def splat(rows, cols, values, shape, k, radius, nearest=nearest):
    keep = np.isfinite([rows, cols, values]).all(axis=0)
    distance, index = nearest(cell_centres(shape), np.column_stack([rows, cols])[keep], k)
    weights, found = np.exp(-((distance / radius) ** 2)), index >= 0
    weight, total = (
        np.bincount(index[found], terms[found], minlength=np.prod(shape)).reshape(shape)
        for terms in (weights, weights * values[keep, None])
    )
    return total / np.where(weight > 0, weight, np.nan), weight.astype(float)


def blur(fields, sigma, radius):
    def matrix(size):
        offsets = np.subtract.outer(np.arange(size), np.arange(size))
        total = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2).sum()
        return np.exp(-0.5 * (offsets / sigma) ** 2) * (abs(offsets) <= radius) / total

    return matrix(fields.shape[-2]) @ np.nan_to_num(fields) @ matrix(fields.shape[-1])


def schedule_tiles(shape, core, stride, origin):
    def starts(size, offset):
        lattice = offset + stride * np.arange(-200, 200)
        first = lattice[lattice <= 0].max()
        last = lattice[(lattice >= first) & (lattice + core >= size)].min()
        return range(first, last + 1, stride) if size else []

    tops, lefts = map(starts, shape, origin)
    tiles = [(top, left, top + core, left + core) for top in tops for left in lefts]
    return np.array(tiles, dtype=np.int64).reshape(-1, 4)


def stitch(shape, tiles, corners):
    total, count = np.zeros(shape), np.zeros(shape)
    for tile, corner in zip(tiles, corners, strict=True):
        known = ~np.isnan(tile)
        cells = np.argwhere(known) + corner
        inside = ((cells >= 0) & (cells < shape)).all(axis=1)
        total[*cells[inside].T] += tile[known][inside]
        count[*cells[inside].T] += 1
    return total / np.where(count > 0, count, np.nan)


def tapered(variance, squares, rim):
    """Inflate the variances of sorted neighbours, given squared distances to them and the rim."""
    excess = np.maximum(squares - (squares[0] + (rim - squares[0]) / 4), 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        fade = np.where(excess > 0, excess / (rim - squares), 0)
    return np.minimum(variance * (1 + fade**2 / 4), 1e30)


def krige(points, values, targets, *, sill, length, nugget, k, ordinary, taper):
    sills, lengths = np.broadcast_arrays(np.atleast_1d(sill), length)
    sill = sills.sum()

    def correlation(squares):
        return np.exp(-np.sqrt(squares)[..., None] / lengths) @ sills / sill

    estimate, variance = np.zeros(len(targets)), np.full(len(targets), float(sill))
    if len(points) == 0:
        return estimate, variance
    own = 1 + np.maximum(np.broadcast_to(nugget, len(points)) / sill, 1e-10)
    for i, squares in enumerate(squared_distances(targets, points)):
        near, far = np.split(np.argsort(squares, kind="stable"), [k])
        matrix = correlation(squared_distances(points[near], points[near]))
        fades = taper and len(far) > 0
        diagonal = tapered(own[near], squares[near], squares[far[0]]) if fades else own[near]
        np.fill_diagonal(matrix, diagonal)
        wanted = correlation(squares[near])
        if ordinary:
            matrix = np.pad(matrix, (0, 1), constant_values=1)
            matrix[-1, -1] = 0
            wanted = np.append(wanted, 1)
        weights = np.linalg.solve(matrix, wanted)
        estimate[i] = weights[: len(near)] @ values[near]
        variance[i] = sill * (1 - weights @ wanted)
    return estimate, variance


def kriging_weights(points, targets, neighbours, *, noise, frames, sill, length):
    sills, lengths = np.broadcast_arrays(np.atleast_1d(sill), length)
    weights, variance = np.zeros(neighbours.shape), np.zeros(len(targets))
    for i, chosen in enumerate(neighbours):
        real = chosen >= 0
        placed = np.vstack([(points[chosen[real]] - targets[i]) @ frames[i].T, [0, 0]])
        matrix = np.exp(-np.sqrt(squared_distances(placed, placed))[..., None] / lengths) @ sills
        wanted = matrix[-1, :-1]
        weights[i, real] = np.linalg.solve(matrix[:-1, :-1] + np.diag(noise[i, real]), wanted)
        variance[i] = sills.sum() - weights[i, real] @ wanted
    return weights, variance


def flow_line_sums(steps, fields, weights):
    layers = np.nan_to_num(np.concatenate([steps, fields]).astype(float))
    height, width = layers.shape[1:]

    def at(rows, cols):
        total = np.zeros(layers.shape)
        for row in (np.floor(rows), np.floor(rows) + 1):
            for col in (np.floor(cols), np.floor(cols) + 1):
                on = (row >= 0) & (row < height) & (col >= 0) & (col < width)
                share = (1 - np.abs(rows - row)) * (1 - np.abs(cols - col))
                total[:, on] += share[on] * layers[:, row[on].astype(int), col[on].astype(int)]
        return total

    sums = np.zeros((2, weights.shape[1], *fields.shape))
    for direction, sign in enumerate((1, -1)):
        position, here = np.indices((height, width)).astype(float), layers
        for row in weights:
            position = position + sign * here[:2]
            here = at(*position)
            sums[direction] += row[:, None, None, None] * here[2:]
    return sums


def edge_gradient(field):
    padded = np.pad(field, 1, constant_values=np.nan)
    pairs = (padded[1:-1, 2:], padded[1:-1, :-2]), (padded[:-2, 1:-1], padded[2:, 1:-1])
    return [
        np.where(
            np.isnan(ahead - behind), np.fmax(ahead - field, field - behind), (ahead - behind) / 2
        )
        for ahead, behind in pairs
    ]


def kriging_sensitivity(points, targets, neighbours, values, *, noise, frames, sill, length):
    """Slopes by central differences."""

    def kriged(change):
        factors = np.exp(change)
        stretched = frames * np.array([[1 / factors[4]], [factors[4]]])
        model = {"frames": stretched, "sill": sill * factors[:2], "length": length * factors[2:4]}
        weights, variance = kriging_weights(points, targets, neighbours, noise=noise, **model)
        return weights, np.array([variance, (weights * values).sum(axis=1)])

    weights, (variance, _) = kriged(np.zeros(5))
    slopes = [(kriged(step)[1] - kriged(-step)[1]) / 2e-5 for step in 1e-5 * np.eye(5)]
    divided = np.zeros(neighbours.shape)
    for i, chosen in enumerate(neighbours):
        real = chosen >= 0
        placed = points[chosen[real]] @ frames[i].T
        matrix = np.exp(-np.sqrt(squared_distances(placed, placed))[..., None] / length) @ sill
        divided[i, real] = np.linalg.solve(matrix + np.diag(noise[i, real]), values[i, real])
    return weights, divided, variance, *np.transpose(slopes, (1, 2, 0))


def _mixed(x, rounds):
    for shift, factor in rounds:
        x = (x ^ (x >> x.dtype.type(shift))) * x.dtype.type(factor)
    return x


def random_fields(points, frames, levels, keys):
    values = np.zeros((len(points), len(keys)))
    around = np.argwhere(np.ones((69, 69))) - 34
    for i, (point, frame) in enumerate(zip(points, frames, strict=True)):
        for radius, spacing, sigma in levels:
            nodes = np.floor(point / spacing).astype(np.int64) + around
            distance = np.linalg.norm((nodes * spacing - point) @ frame.T, axis=1) / radius
            nodes, weight = nodes[distance < 1], (1 - distance[distance < 1] ** 2) ** 2
            odd = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F], np.uint64)
            rows, cols = (nodes.astype(np.uint64) * odd).T
            x = np.float64(radius).view(np.uint64) ^ rows ^ cols
            x = _mixed(x, [(32, 0xBF58476D1CE4E5B9), (29, 0x94D049BB133111EB)]) >> np.uint64(32)
            x = _mixed(x.astype(np.uint32)[:, None] ^ keys, [(16, 0x7FEB352D), (15, 0x846CA68B)])
            high, low = np.divmod((x ^ (x >> 16)).astype(np.int64), 65536)
            values[i] += sigma * weight @ (high - low) * 6**0.5 / 65536 / np.linalg.norm(weight)
    return values


def smooth(field, sigma, radius):
    with np.errstate(invalid="ignore"):
        return blur(field, sigma, radius) / blur(1.0 - np.isnan(field), sigma, radius)


def slope_along(field, direction):
    east, north = edge_gradient(field)
    return east * direction[0] + north * direction[1]


def bend_along(slope, direction):
    return sum(
        slope_along(part, direction) * one for part, one in zip(slope, direction, strict=True)
    )


def standardise(values, centres, scales, shares, squash):
    weights = np.array([1 - shares.sum(axis=0), *shares])
    centre, scale = (np.tensordot(part, weights, 1) for part in (centres, scales))
    scaled = np.nan_to_num((values.astype(float) - centre) / scale, posinf=0, neginf=0)
    return np.arcsinh(scaled) if squash else scaled


def excess(table, low, high):
    return np.square(table - np.clip(table.T, low, high).T).mean(axis=0)


def local_terms(table, coefficients, runs, nodes, weights):
    return np.einsum("ki,ikc,ci->i", weights, coefficients[nodes.repeat(runs, axis=0)], table)


def perceptrons(table, hidden, bias, output, linear):
    sums = table.T @ hidden + bias[:, None]
    return (table.T @ linear + sums / (1 + np.exp(-sums)) @ output).mT


def krige_levels(points, groups, counts, fields, targets, flow):
    found = np.zeros((1 + sum(len(field.values) + 1 for field in fields), len(targets)))
    for i, squares in enumerate(squared_distances(targets, points)):
        near, fades = [], []
        for group, count in zip(groups, counts, strict=True):
            leading_bits = squares[group].view(np.int64) >> 32
            own, rest = np.split(group[np.argsort(leading_bits, kind="stable")], [count])
            rim = squares[rest[0]] if len(rest) else 1e18
            beyond = np.maximum(squares[own] - (0.75 * squares[own[:1]] + rim / 4), 0)
            near += own.tolist()
            fades += list(
                (beyond / (np.maximum(rim - squares[own], 0) + 1e-6 * rim + 1e-9)) ** 2 / 4
            )
        results = [np.sqrt(squares.min(initial=np.inf))]
        for field in fields:
            stretch, along = field.stretch * flow[i, 2], np.outer(flow[i, :2], flow[i, :2])
            frame = stretch * np.eye(2) + (1 / stretch - stretch) * along
            placed = np.vstack([(points[near] - targets[i]) @ frame, [0, 0]])
            lags = np.sqrt(squared_distances(placed, placed))[..., None]
            matrix = np.exp(-lags / field.lengths) @ field.sills + field.mean_variance
            noise = field.nugget + field.noise[near] + field.fade_scale * np.array(fades)
            weights = np.linalg.solve(matrix[:-1, :-1] + np.diag(noise), matrix[-1, :-1])
            results += [
                *field.values[:, near] @ weights,
                matrix[-1, -1] - weights @ matrix[-1, :-1],
            ]
        found[:, i] = results
    return found


def likeness_sums(table, relevance, centres, weights):
    apart = table.T[:, None] * relevance - centres
    return np.exp(-np.square(apart).sum(axis=-1) / 2) @ weights


def steered(layers, rates, channels):
    """One network. Each layer is zero beyond the grid."""
    stem, encoder, aspp, context, detail, head = layers

    def dense(weights, x):
        return np.tensordot(weights[:, :-1], x, 1) + weights[:, -1, None, None]

    def silu(x):
        return x / (1 + np.exp(-x))

    def halved(x):
        return x.reshape(len(x), x.shape[1] // 2, 2, -1, 2).mean(axis=(2, 4))

    def shifted(x, down, across):
        wide = np.pad(x, [(0, 0), (abs(down),) * 2, (abs(across),) * 2])
        return wide[:, abs(down) + down :, abs(across) + across :][:, : x.shape[1], : x.shape[2]]

    def sums(h, rates):
        parts = [h]
        for rate in rates:
            offsets = [(east, north) for east in (-1, 0, 1) for north in (-1, 0, 1)]
            at = {(e, n): shifted(h, -n * rate, e * rate) for e, n in offsets}
            twist = at[1, 1] - at[-1, 1] - at[1, -1] + at[-1, -1]
            row, column = at[1, 0] + at[-1, 0], at[0, 1] + at[0, -1]
            along = (ux**2 * row + uy**2 * column) / 2 + ux * uy * twist / 4
            slope = (ux * (at[1, 0] - at[-1, 0]) + uy * (at[0, 1] - at[0, -1])) / 2
            parts += [slope, along, (row + column) / 2 - along]
        return np.vstack(parts)

    ux, uy = halved(channels[-2:])
    first = dense(stem, channels[:-2])
    fine = silu(first[:-1])
    coarse = halved(fine) + silu(dense(encoder, sums(halved(fine), [1])))
    wide = dense(context, silu(dense(aspp, sums(coarse, rates)))).repeat(2, 1).repeat(2, 2)
    for down, across in ((1, 0), (0, 1)):
        wide = wide / 2 + (shifted(wide, down, across) + shifted(wide, -down, -across)) / 4
    return dense(head, silu(dense(detail, fine) + wide))[0] + first[-1]
