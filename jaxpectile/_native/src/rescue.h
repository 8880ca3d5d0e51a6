// The careful path, for whatever a fast strategy left as NaN: levels 0 and 1, rows that are empty,
// constant or hold a NaN or an infinity, and numbers so large or small that they need scaling.
// `solve` comes here directly, as its steps are counted from the caller's start.
#pragma once

#include <optional>

#include "batch.h"
#include "bins.h"
#include "start.h"
#include "survey.h"
#include "ties.h"

namespace jaxpectile {

// The power of two that brings `size` near 2^exponent, as far as a float can hold it.
template <class T>
T scale_to(T size, int exponent) {
  return std::ldexp(T(1), std::clamp(exponent - std::ilogb(size), Limits<T>::min_exponent - 1, -Limits<T>::min_exponent));
}

template <class P>
class Rescue {
  using T = typename P::Real;
  static constexpr Size kManyLevels = 16;

  P points;
  Survey<T> survey;
  std::optional<Storage<P>> scaled;
  std::optional<Bins<P>> bins;
  T scale = 1;

  Root<T> extreme(T value, T tie_share, const Request& request) {
    Root<T> root{value, 0, tie_share, 0, 1};
    if (request.deviation) root.half_deviation = half_deviation_from(value);
    if (!request.slope) return root;
    const Ties<T> ties = sweep<TiesPass>(points, value, scale_to(survey.heaviest, Limits<T>::max_exponent / 2));
    root.slope = ties.tied / ties.all;
    return root;
  }

  T half_deviation_from(T x) {
    if (survey.low == survey.high) return 0;
    if (std::isinf(survey.low) || std::isinf(survey.high)) return Limits<T>::infinity();
    const P& safe = scaled_points();
    return sweep<TailsPass>(safe, x * scale).half_deviation() / scale;
  }

  const P& scaled_points() {
    if (scaled) return *scaled;
    scale = scale_to(max(abs(survey.low), abs(survey.high)), Limits<T>::max_exponent / 2);
    const T weight_scale = scale_to(survey.heaviest, 0), factor = scale;
    const P from = points, to = scaled.emplace(points.size);
    for (Size i = 0; i < from.size; ++i) to.set(i, from.values[i] * factor, from.weight(i) * weight_scale);
    return *scaled;
  }

  // `start` is null where any start will do, and points to a NaN to ask for the mean.
  Root<T> iterate(const Level<T>& level, const T* start, Size levels, Request request) {
    const P& safe = scaled_points();
    request.scaled = true;
    Root<T> root;
    if (!start && levels > kManyLevels) {
      if (!bins) bins.emplace(safe, std::vector<Level<T>>{}, Threads{});
      root = bins->solve(level, request);
    } else if (start && !std::isnan(*start)) {
      // Outside the sample the map gives the mean, as it does at the maximum.
      const bool within = survey.low <= *start && *start <= survey.high;
      root = solve_points(safe, level, (within ? *start : survey.high) * scale, request);
      if (root.steps == 0 && root.converged == 0) return {*start};
    } else {
      root = solve_points(safe, level, mean_of(safe), request);
    }
    root.value = min(survey.high, max(survey.low, root.value / scale));
    root.half_deviation /= scale;
    return root;
  }

 public:
  Rescue(const P& row, const Threads& threads) : points(row), survey(survey_of(row, threads)) {}

  Root<T> solve(const Level<T>& level, const T* start, Size levels, const Request& request) {
    if (survey.faults > 0 || survey.heaviest == 0 || !level.valid()) return {};
    if (level.alpha == 0) return extreme(survey.low, 1, request);
    if (level.complement == 0) return extreme(survey.high, 0, request);
    if (std::isinf(survey.low) || std::isinf(survey.high)) {
      const T value = survey.low + survey.high;
      return {value, 0, 0, 0, T(!std::isnan(value))};
    }
    if (survey.low == survey.high) return {survey.low, T(0.5), T(0.5), 0, 1};
    return iterate(level, start, levels, request);
  }
};

template <class P>
void rescue(const Batch<P>& batch, const Offsets& row, Storage<P>& spare, const Threads& threads, bool from_starts) {
  Rescue<P> careful(batch.points(row, spare), threads);
  for (Size k = 0; k < batch.levels; ++k) {
    if (!from_starts && !std::isnan(batch.at(kResults, row, k))) continue;
    const auto* start = from_starts ? &batch.at(kStarts, row, k) : nullptr;
    batch.write(row, k, careful.solve(batch.level(row, k), start, batch.levels, batch.request));
  }
}

}  // namespace jaxpectile
