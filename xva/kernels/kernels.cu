// The kernels in CUDA C; tables.py describes their arguments and cpu.py and cpu_sampling.py are their twins.
// One thread computes one element, paths innermost, so that neighbouring threads touch neighbouring floats.
// TILE and CLOCK_BINS are defined by the compiler's options.

typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

#define GROUPS (TILE / 4)

__device__ inline i64 thread_index() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }

// Philox4x32-10 (Salmon et al. 2011), in place.
__device__ inline void philox(u32 c[4], u64 seed) {
    u32 k0 = (u32)seed, k1 = (u32)(seed >> 32);
    for (int round = 0; round < 10; ++round) {
        u64 first = (u64)c[0] * 0xD2511F53u, second = (u64)c[2] * 0xCD9E8D57u;
        c[0] = (u32)(second >> 32) ^ c[1] ^ k0;
        c[1] = (u32)second;
        c[2] = (u32)(first >> 32) ^ c[3] ^ k1;
        c[3] = (u32)first;
        k0 += 0x9E3779B9u;
        k1 += 0xBB67AE85u;
    }
}

// Draws the four words of a path group, addressed by stream, step and factor.
__device__ inline void draw(u32 words[4], u64 seed, i64 stream, i64 step, u64 factor, i64 group) {
    words[0] = (u32)group;
    words[1] = (u32)step | (u32)(factor >> 32) << 16;
    words[2] = (u32)factor;
    words[3] = (u32)stream;
    philox(words, seed);
}

// Turns a random word into a uniform in (0, 1].
__device__ inline float uniform(u32 word) { return (float)(int)(word >> 1) * 0x1p-31f + 0x1p-32f; }

// Returns total + the sum of weights[k] * (row columns[k]) for k in start..stop-1, on one path.
__device__ inline float combine(float total, const float* lane, const u32* columns, const float* weights,
                                u32 start, u32 stop) {
    for (u32 k = start; k < stop; ++k) total += weights[k] * lane[(i64)columns[k] * TILE];
    return total;
}

// Fills out[factor, path] with draws from Exp(1), with a thread per (factor, path group).
extern "C" __global__ void exponentials(i64 threads, float* out, u64 seed, i64 stream, i64 step,
                                        const u64* factors, i64 first_tile, i64 tiles) {
    i64 n = thread_index();
    if (n >= threads) return;
    i64 group = n % GROUPS, tile = n / GROUPS % tiles, row = n / GROUPS / tiles;
    u32 words[4];
    draw(words, seed, stream, step, factors[row], (first_tile + tile) * GROUPS + group);
    for (int w = 0; w < 4; ++w) out[(row * tiles + tile) * TILE + w * GROUPS + group] = -logf(uniform(words[w]));
}

// Fills out[tile, first_row + factor, lane] with Box-Muller normals, with a thread per (factor, path group).
// `out` has `rows` rows to a tile.
extern "C" __global__ void normals(i64 threads, float* out, i64 rows, i64 first_row, u64 seed, i64 stream,
                                   i64 step, const u64* factors, i64 first_tile, i64 tiles) {
    i64 n = thread_index();
    if (n >= threads) return;
    i64 group = n % GROUPS, tile = n / GROUPS % tiles, row = n / GROUPS / tiles;
    u32 words[4];
    draw(words, seed, stream, step, factors[row], (first_tile + tile) * GROUPS + group);
    float* lane = out + (tile * rows + first_row + row) * TILE + group;
    for (int w = 0; w < 2; ++w) {
        float radius = sqrtf(-2.0f * logf(uniform(words[w])));
        float angle = (float)(int)words[2 + w] * (3.14159265358979f * 0x1p-32f);
        lane[w * GROUPS] = (words[2 + w] & 1u ? -radius : radius) * cosf(angle);
        lane[(2 + w) * GROUPS] = radius * sinf(angle);
    }
}

// Steps a CIR intensity by the quadratic-exponential scheme of Andersen (2008). `cir` holds its six coefficients.
__device__ inline float next_intensity(float last, float normal, const float* cir) {
    float mean = cir[0] + cir[1] * last, half_variance = cir[2] + cir[3] * last;
    if (half_variance > 0.75f * mean * mean) {
        float chance_positive = mean * mean / (half_variance + 0.5f * mean * mean);
        float upper_tail = 0.5f * erfcf(normal * 0.70710678f);
        return upper_tail < chance_positive ? mean / chance_positive * logf(chance_positive / upper_tail) : 0.0f;
    }
    float centre = sqrtf(mean * mean - half_variance);
    float root = sqrtf(centre) + sqrtf(half_variance / (mean + centre + 1e-30f)) * normal;
    return root * root;
}

// Takes the state one step on, with a thread per (linear row or intensity, path).
// `drift`, `coefficients` and `cir` are this step's.
extern "C" __global__ void step_factors(i64 threads, float* state, i64 cells, i64 rows, i64 step, const float* inputs,
                                        i64 input_rows, i64 tiles, i64 gaussians, i64 names, i64 linear,
                                        const u32* out_rows, const float* drift, const u32* starts,
                                        const u32* columns, const float* coefficients, const float* cir) {
    i64 n = thread_index();
    if (n >= threads) return;
    i64 lane = n % TILE, tile = n / TILE % tiles, row = n / TILE / tiles;
    i64 target = row < linear ? out_rows[row] : gaussians + row - linear;
    const float* before = state + (tile * cells + step * rows + target) * TILE + lane;
    float* after = state + (tile * cells + (step + 1) * rows + target) * TILE + lane;
    float total = combine(row < linear ? drift[row] : 0.0f, inputs + tile * input_rows * TILE + lane, columns,
                          coefficients, starts[row], starts[row + 1]);
    if (row < linear) {
        *after = total;
        return;
    }
    const float* c = cir + (row - linear) * 6;
    *after = next_intensity(*before, total, c);
    after[names * TILE] = before[names * TILE] + (c[4] + c[5] * (*before + *after));
}

// Fills basis[tile, row, lane] with one date's FX rates and terms, with a thread per (row, path). It has `widest`
// rows to a tile. This and `weigh_basis` are the value kernel, and `ValueTables` defines a term's exponent and gate.
extern "C" __global__ void fill_basis(i64 threads, float* basis, i64 widest, const float* state, i64 cells, i64 rows,
                                      i64 date, i64 tiles, i64 currencies, const u32* fx_rows, const u32* term_starts,
                                      const u32* term_fx, const float* offsets, const u32* form_starts,
                                      const u32* form_cells, const float* coefficients) {
    i64 n = thread_index();
    if (n >= threads) return;
    i64 lane = n % TILE, tile = n / TILE % tiles, row = n / TILE / tiles;
    i64 term_of_row_0 = term_starts[date] - currencies;
    if (term_of_row_0 + row >= term_starts[date + 1]) return;
    const float* history = state + tile * cells * TILE + lane;
    // No thread can wait for another's row, so each walks its own chain. In units of the FX rate at the chain's
    // start, the result is shift + scale * (row `link`).
    float shift = 0.0f, scale = 1.0f;
    i64 link = row;
    for (; link >= currencies; link = term_fx[term_of_row_0 + link]) {
        i64 term = term_of_row_0 + link;
        const u32* starts = form_starts + 2 * term;
        float exponent = combine(offsets[2 * term], history, form_cells, coefficients, starts[0], starts[1]);
        float gate = combine(offsets[2 * term + 1], history, form_cells, coefficients, starts[1], starts[2]);
        if (gate < -3e38f) {
            shift += scale;
            scale = -scale;
        } else {
            scale *= gate > 3e38f ? expm1f(exponent) : expf(exponent) * 0.5f * erfcf(-0.70710678f * gate);
        }
    }
    float fx = link ? expf(history[(date * rows + fx_rows[link - 1]) * TILE]) : 1.0f;
    basis[(tile * widest + row) * TILE + lane] = fx * (shift + scale);
}

// Fills out[set, first_path + path] with each set's weighted sum of the basis, with a thread per (set, path).
// `out` has `paths` to a set, and `starts` are this date's.
extern "C" __global__ void weigh_basis(i64 threads, float* out, i64 paths, i64 first_path, const float* basis,
                                       i64 widest, i64 tiles, const u32* starts, const u32* columns,
                                       const float* weights) {
    i64 n = thread_index();
    if (n >= threads) return;
    i64 lane = n % TILE, tile = n / TILE % tiles, set = n / TILE / tiles;
    out[set * paths + first_path + tile * TILE + lane] =
        combine(0.0f, basis + tile * widest * TILE + lane, columns, weights, starts[set], starts[set + 1]);
}

__device__ inline float clip(float value, float lowest, float highest) { return fmaxf(fminf(value, highest), lowest); }

// Returns the margin after a call. `terms` are the two thresholds and the two minimum transfers.
__device__ inline float called(float value, float margin, const float* terms) {
    float target = value - clip(value, -terms[1], terms[0]);
    float move = target - margin;
    return move >= terms[2] || move <= -terms[3] ? target : margin;
}

// Returns the part of a step's variance that has accrued by this share of it.
__device__ inline float variance_by(float share, float turn, float at_turn) {
    return share < turn ? share * (at_turn / turn) : 1.0f - (1.0f - share) * ((1.0f - at_turn) / (1.0f - turn));
}

// Returns q of `SamplingTables`, which makes the value quadratic in the walk.
__device__ inline float bend_of(float start, float end, float convexity) {
    float rise = sqrtf(fabsf(end)) - sqrtf(fabsf(start));
    return convexity * start >= 0.0f && convexity * end >= 0.0f ? convexity * rise * rise : 0.0f;
}

// Takes the margin through a step's calls. Returns what it lacks at the call nearest to the sampled time, and leaves
// the walk there in `walked`.
__device__ inline float call_daily(float* margin, float* walked, float before, float start, float end, float after,
                                   float share, const u32 words[4], int calls, const float* timing,
                                   const float* terms) {
    float size = 1.0f / sqrtf((float)calls), total = 0.0f;
    for (int call = 0; call < calls; ++call) total += words[call / 32] >> call % 32 & 1u ? size : -size;
    float sampled = rintf(variance_by(share, timing[1], timing[2]) * calls);
    float jump_call = rintf(variance_by(timing[0], timing[1], timing[2]) * calls);
    float first_call = fminf(jump_call, sampled), second_call = fmaxf(jump_call, sampled + 1.0f);
    float bend = bend_of(start, end, timing[3]);
    float move = end - start - bend, walk = 0.0f, unsecured = before - *margin;
    for (int call = 0; call < calls; ++call) {
        walk += words[call / 32] >> call % 32 & 1u ? size : -size;
        float number = (float)(call + 1), tied = walk + number / calls * (1.0f - total);
        float value = before + tied * (move + bend * tied);
        if (number >= first_call) value += start - before;
        if (number >= second_call) value += after - end;
        *margin = called(value, *margin, terms);
        if (number == sampled) {
            unsecured = value - *margin;
            *walked = tied;
        }
    }
    return unsecured;
}

// Takes each set to each step's sampled time, with a thread per (set, path) that goes through the steps in turn.
// The due tables' arrays have `local_paths` to a set and start at the state's first path. The others have `paths`,
// and the state's come from `first_path` on.
extern "C" __global__ void sample_steps(
    i64 threads, const float* state, i64 cells, i64 rows, i64 discount_row, i64 clock_row, i64 tiles, i64 first,
    i64 steps, i64 sets, i64 margined, i64 paths, i64 local_paths, i64 first_path, const u32* places,
    const float* all_terms, const float* active, const float* lives, const float* switches, const float* timings,
    const u32* calls, const float* value, const float* closeout, const float* value_paid, const float* value_owed,
    const float* closeout_paid, const float* closeout_owed, const float* spike_start, const float* spike_end,
    float* collateral, float* sampled_share, float* sampled_value, float* sampled_collateral, float* sampled_exposure) {
    i64 n = thread_index();
    if (n >= threads) return;
    i64 lane = n % TILE, tile = n / TILE % tiles, set = n / TILE / tiles;
    i64 local = tile * TILE + lane, path = first_path + local, place = (i64)places[set] - 1;
    for (i64 step = 0; step < steps; ++step) {
        i64 date = first + step, row = step * sets + set;
        const float* now = state + (tile * cells + date * rows) * TILE + lane;
        float clock = now[(rows + clock_row) * TILE], share = 0.5f * erfcf(-0.70710678f * clock);
        float growth = expf(now[discount_row * TILE] - now[(rows + discount_row) * TILE]);
        float before = value[row * paths + path], after = value[(row + sets) * paths + path];
        float start = before - value_paid[row * local_paths + local];
        float end = after + value_owed[(row + sets) * local_paths + local];
        float life = lives[date * sets + set];
        float sampled = share < life ? growth * start + sqrtf(share) * (end - growth * start) : 0.0f;
        sampled_value[(row + sets) * paths + path] = sampled;
        if (set == 0) sampled_share[(step + 1) * paths + path] = share;
        if (place < 0) continue;

        const float* terms = all_terms + 5 * place;
        i64 held = (step * margined + place) * paths + path, next = held + margined * paths;
        i64 due = (step * margined + place) * local_paths + local;
        float carry = growth + (1.0f - growth) * share, margin = collateral[held] - terms[4];
        float unsecured = clip(sampled, -terms[1] * carry, terms[0] * carry);
        float early = spike_start[due], late = spike_end[due + margined * local_paths];
        float spike = growth * early + sqrtf(share) * (late - growth * early);
        if (life > 0.0f && (terms[2] > 0.0f || terms[3] > 0.0f)) {
            u32 words[4] = {(u32)(i64)floorf(clock * CLOCK_BINS), (u32)lane, (u32)date, 0u};
            philox(words, 0ull);
            const float* timing = timings + 4 * (date * margined + place);
            float walked = 0.0f;
            unsecured = call_daily(&margin, &walked, before, start, end, after, share, words, calls[date], timing, terms);
            unsecured *= carry;
            spike = (early + walked * (late - early - bend_of(early, late, timing[3]) * (1.0f - walked))) * carry;
        }
        collateral[next] = (called(after, margin, terms) + terms[4]) * active[(date + 1) * margined + place];
        unsecured = share < life ? unsecured - terms[4] * carry : 0.0f;
        sampled_collateral[next] = sampled - unsecured;
        float from_start = (closeout[held] - closeout_paid[due] - start + early) * growth;
        float from_end = closeout[next] + closeout_owed[due + margined * local_paths] - end + late;
        float move = date == 0 || share > switches[date * margined + place] ? from_end : from_start;
        sampled_exposure[next] = share < life ? unsecured - spike + move : 0.0f;
    }
}
