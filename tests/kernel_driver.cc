// Runs every strategy without XLA, on buffers of exact size, for the sanitizers and other compilers.
#include <cstdio>
#include <numeric>
#include <random>

#include "pullback.h"
#include "pushforward.h"
#include "solve.h"

using namespace jaxpectile;

// With `packed`, floats go as bfloat16 and weights as a mask.
template <class T, bool Weighted>
int failures(Size rows, Size length, Size levels, bool leading, bool from_starts, bool packed = false, double alpha = 0) {
  const bool masked = packed && Weighted, short_values = packed && sizeof(T) == 4;
  // The sixth field is the deviation. At one half, asking for it would bypass the strips.
  const Size fields = length % 2 && alpha != 0.5 ? 6 : 5, width = fields * levels;
  std::mt19937 random(unsigned(rows + length));
  std::cauchy_distribution<T> heavy;
  std::vector<T> values(rows * length), weights(rows * length), pairs(2 * levels), starts(1), results(width * rows);
  std::vector<T> gradient(levels == 1 && !short_values ? rows * length : 0);
  for (T& value : values) value = heavy(random);
  for (T& weight : weights) weight = Weighted ? T(random() % (masked ? 2 : 3)) : 1;
  const auto at = [&](Size row, Size i, Size size) { return leading ? i * rows + row : row * size + i; };
  for (Size row = 0; row < rows; ++row) weights[at(row, 0, length)] = 1;
  values[at(rows - 1, 0, length)] = Limits<T>::quiet_NaN();
  if (rows > 2) values[at(rows - 2, 0, length)] = Limits<T>::max();
  std::vector<std::uint16_t> halves(short_values ? values.size() : 0);
  for (std::size_t i = 0; i < halves.size(); ++i) {
    const std::uint32_t bits = load<std::uint32_t>(&values[i]) & 0xffff0000;
    halves[i] = bits >> 16, store(&values[i], bits);
  }
  for (Size k = 0; k < levels; ++k) {
    // Two levels are extreme ones, which have passes of their own.
    pairs[k] = alpha ? T(alpha) : levels == 2 ? T(k ? 0.9995 : 0.0005) : T(k + 1) / T(levels + 2);
    pairs[levels + k] = 1 - pairs[k];
  }

  std::array<Shape, kOperands> shapes{Shape{rows, length}, {rows, length}, {1, 2 * levels}, {1, 1}, {rows, width}, {rows, length}};
  if (leading)
    for (Shape& shape : shapes) std::swap(shape[0], shape[1]);
  std::vector<std::thread> helpers;
  const Threads threads{3, [&](std::function<void()> task) { helpers.emplace_back(task); }};
  std::array<T*, kOperands> data{values.data(), weights.data(), pairs.data(), starts.data(), results.data(),
                                 gradient.empty() ? nullptr : gradient.data()};
  const std::vector<std::uint8_t> mask(weights.begin(), weights.end());
  const auto batch = [&](Request request) {
    Batch<Points<T, Weighted>> made(data, shapes, !leading, request);
    if (short_values) made.set_packed(kValues, {halves.data(), Format::kBfloat16});
    if (masked) made.set_packed(kWeights, {mask.data(), Format::kMask});
    return made;
  };
  solve_batch(batch(Request{true}), threads, from_starts);
  // With cotangents of 1, a row's gradient in the points sums to the number of levels.
  std::vector<T> ones(levels, 1), in_points(rows * length), in_weights(Weighted ? rows * length : 0);
  shapes[kStarts][!leading] = levels, data[kStarts] = ones.data(), data[kGradient] = in_points.data();
  pull_back(batch(Request{}), {in_points.data(), in_weights.empty() ? nullptr : in_weights.data()}, threads);
  // Each level moves as far as all the points do, and stays where it is if all the weights grow alike.
  std::vector<T> shift(rows * length, 1), by_points(rows * levels), by_weights(rows * levels);
  shapes[kGradient][!leading] = levels, shapes[kStarts] = shapes[kValues];
  data[kStarts] = shift.data(), data[kGradient] = by_points.data();
  push_forward<kInPoints>(batch(Request{}), threads);
  data[kStarts] = weights.data(), data[kGradient] = by_weights.data();
  if constexpr (Weighted) push_forward<kInWeights>(batch(Request{}), threads);
  for (std::thread& helper : helpers) helper.join();

  int wrong = !std::isnan(results[at(rows - 1, 0, width)]) + !std::isnan(by_points[at(rows - 1, 0, levels)]);
  for (Size row = 0; row + 1 < rows; ++row) {
    long double total = 0;
    for (Size i = 0; i < length; ++i) total += in_points[at(row, i, length)];
    wrong += !(std::fabs(total / levels - 1) <= 16 * Limits<T>::epsilon());
  }
  for (Size row = 0; row + 1 < rows; ++row)
    for (Size k = 0; k < levels; k += levels / 5 + 1) {
      const long double x = results[at(row, k, width)];
      long double balance = 0, size = 0, slope = 0, total = 0, distance = 0, mass = 0;
      for (Size i = 0; i < length; ++i) {
        const long double value = values[at(row, i, length)];
        const long double pull = weights[at(row, i, length)] * pairs[value > x ? k : levels + k];
        balance += pull * (value - x), size += pull * std::fabs(value), slope += pull;
        distance += weights[at(row, i, length)] * std::fabs(value - x), mass += weights[at(row, i, length)];
        if (!gradient.empty()) total += gradient[at(row, i, length)];
      }
      wrong += !gradient.empty() && !(std::fabs(total - 1) <= 8 * Limits<T>::epsilon());
      wrong += !(std::fabs(balance) <= 8 * Limits<T>::epsilon() * size);
      wrong += !(std::fabs(by_points[at(row, k, levels)] - 1) <= 16 * Limits<T>::epsilon());
      wrong += !(std::fabs(by_weights[at(row, k, levels)]) <= 16 * Limits<T>::epsilon() * size / slope);
      const long double found = 2.0L * results[at(row, width - levels + k, width)], deviation = distance / mass;
      wrong += fields == 6 && !(std::fabs(found - deviation) <= 8 * Limits<T>::epsilon() * (deviation + std::fabs(x)));
    }
  if (wrong) std::printf("%d wrong in %d x %d with %d levels\n", wrong, int(rows), int(length), int(levels));
  return wrong;
}

// Two tables of short rows share their weights, which so end before the values do. Each row has weight on one point.
int failures_with_shared_weights(Size rows, Size length) {
  std::vector<double> values(2 * rows * length), weights(rows * length), pair{0.3, 0.7}, starts(1), results(2 * rows);
  std::iota(values.begin(), values.end(), 1);
  for (Size row = 0; row < rows; ++row) weights[row * length + row % length] = 1;
  const std::array<Shape, kOperands> shapes{Shape{2, rows, length}, {1, rows, length}, {1, 1, 2}, {1, 1, 1}, {2, rows, 1}, {2, rows, length}};
  const std::array<double*, kOperands> data{values.data(), weights.data(), pair.data(), starts.data(), results.data(), nullptr};
  solve_batch(Batch<Points<double, true>>(data, shapes, 2, Request{}), Threads{}, false);
  int wrong = 0;
  for (Size row = 0; row < 2 * rows; ++row) wrong += results[row] != values[row * length + row % rows % length];
  if (wrong) std::printf("%d wrong in 2 x %d x %d\n", wrong, int(rows), int(length));
  return wrong;
}

// The columns of a table share their weights, which lie on its last two rows. Not every build would choose this strategy.
int failures_with_weights_of_rows(Size columns, Size length) {
  std::vector<float> values(length * columns), weights(length), pair{0.25, 0.75}, starts(1), results(columns);
  std::iota(values.begin(), values.end(), 0);
  weights[length - 2] = weights[length - 1] = 1;
  const std::array<Shape, kOperands> shapes{Shape{length, columns}, {length, 1}, {2, 1}, {1, 1}, {1, columns}, {length, columns}};
  const std::array<float*, kOperands> data{values.data(), weights.data(), pair.data(), starts.data(), results.data(), nullptr};
  by_columns(Batch<Points<float, true>>(data, shapes, 0, Request{}), Threads{});
  int wrong = 0;
  for (Size c = 0; c < columns; ++c) wrong += !(std::fabs(results[c] / ((length - 1.75) * columns + c) - 1) < 2e-7);
  if (wrong) std::printf("%d wrong in %d columns that share weights\n", wrong, int(columns));
  return wrong;
}

// A pipeline runs two rows ahead. With few rows in the inner dimension it goes along the outer one, so those two can lie
// beyond the batch. Values that rows share keep it on one row. Each row is its number, but for a last point that is 701 more.
int failures_in_pipeline(Size outer, Size inner, bool shared) {
  constexpr Size length = 701;
  const Size own = shared ? 1 : inner;
  std::vector<double> values(outer * own * length), pair{0.75, 0.25}, starts(1), results(outer * inner);
  for (Size i = 0; i < Size(values.size()); ++i) values[i] = i / length + (i % length == length - 1 ? length : 0);
  const std::array<Shape, kOperands> shapes{Shape{outer, own, length}, {1, inner, 1}, {1, 1, 2}, {1, 1, 1}, {outer, inner, 1}, {outer, inner, length}};
  const std::array<double*, kOperands> data{values.data(), values.data(), pair.data(), starts.data(), results.data(), nullptr};
  const Batch<Points<double, false>> batch(data, shapes, 2, Request{});  // the weights' shape keeps the dimensions apart
  solve_batch(batch, Threads{}, false);
  int wrong = 0;
  for (Size row = 0; row < outer * inner; ++row)
    wrong += !(std::fabs(results[row] / ((shared ? row / inner : row) + 3.0 * length / (length + 2)) - 1) < 1e-15);
  if (wrong) std::printf("%d wrong in a pipeline of %d x %d rows\n", wrong, int(outer), int(inner));
  return wrong;
}

// At level 0 the slope is the share of the minimum, which is here the last point.
template <bool Weighted>
bool least_point_is_missed(Size length) {
  std::vector<float> values(length, 2), weights(length, 3), pair{0, 1}, starts(1), results(5);
  values.back() = 1;
  const std::array<Shape, kOperands> shapes{Shape{1, length}, {1, length}, {1, 2}, {1, 1}, {1, 5}, {1, length}};
  const std::array<float*, kOperands> data{values.data(), weights.data(), pair.data(), starts.data(), results.data(), nullptr};
  solve_batch(Batch<Points<float, Weighted>>(data, shapes, 1, Request{true}), Threads{}, false);
  if (results[0] == 1 && std::fabs(results[1] * length - 1) < 1e-6) return false;
  return std::printf("level 0 of %d points is wrong\n", int(length)), true;
}

// Whether strips of quick tallies, merged, give other sums or ranges than plain ones that take a point at a time.
template <class T, bool Weighted>
bool tallies_differ(Size size) {
  constexpr int kBins = 5;  // the last stays empty
  std::mt19937 random{unsigned(size)};
  std::cauchy_distribution<T> heavy;
  std::vector<T> values(size), weights(size);
  std::vector<Bits<T>> bins(size);
  const Points<T, Weighted> points{values.data(), Weighted ? weights.data() : nullptr, size};
  QuickTally<T, Weighted> quick[2][kBins];
  Tally<T, Weighted> plain[2][kBins];
  for (int half : {0, 1}) {
    for (Size i = 0; i < size; ++i) {
      points.set(i, heavy(random), std::fabs(heavy(random))), bins[i] = random() % (kBins - 1);
      plain[half][bins[i]].add(values[i], points.weight(i));
    }
    add_points<kStrip>(quick[half], points, bins.data());
  }
  for (int bin = 0; bin < kBins; ++bin) {
    quick[0][bin].merge(quick[1][bin]), plain[0][bin].merge(plain[1][bin]);
    const Tally<T, Weighted> found = quick[0][bin], expected = plain[0][bin];
    if (found.count != expected.count || found.sums[0].rounded() != expected.sums[0].rounded() ||
        found.mass().rounded() != expected.mass().rounded() || found.range.low != expected.range.low ||
        found.range.high != expected.range.high)
      return std::printf("tallies of %d points differ\n", int(size)), true;
  }
  return false;
}

// Whether the network and the search differ from the standard library's, on rows with ties. A weight is its point's first place.
template <class T>
bool sorted_lanes_differ(Size length) {
  constexpr int width = kWidth<T>;
  std::mt19937 random{unsigned(length)};
  std::vector<T> given((length + 1) * width), weights(given.size());
  for (T& value : given) value = T(random() % (2 * length));
  std::iota(weights.begin(), weights.end(), 0);
  std::vector<T> values = given;
  sort_lanes(Points<T, true>{values.data(), weights.data(), length * width});
  int wrong = 0;
  for (int r = 0; r < width; ++r) {
    std::vector<T> row(length);
    for (Size i = 0; i < length; ++i) row[i] = given[i * width + r];
    std::sort(row.begin(), row.end());
    for (Size i = 0; i < length; ++i)
      wrong += values[i * width + r] != row[i] || std::exchange(given[Size(weights[i * width + r])], -1) != row[i];
    for (const T target : {T(-1), row[0], row[random() % length], row.back() - 1, row.back()}) {
      const Vector<T> targets = splat<Vector<T>>(target);
      const Size rank = std::upper_bound(row.begin(), row.end(), target) - row.begin();
      wrong += ranks_of(targets, values.data(), length, OwnRows<Vector<T>>{})[r] != rank;
      wrong += ranks_of(targets, values.data(), length, OneRow<Vector<T>>{r})[0] != rank;
    }
  }
  if (wrong) std::printf("%d wrong in sorted rows of %d points\n", wrong, int(length));
  return wrong;
}

int main() {
  int wrong = 0, cases = 0;
  for (Size length : {1, 2, 15, 16, 17, 64, 257, 1039, 1040, 4097, 8193, 300001})
    for (Size rows : {2, 19, 300})
      for (Size levels : {1, 2, 3, 90})
        for (int form = 0; form < 3 && rows * length < 1000000; ++form, ++cases)
          wrong += failures<float, false>(rows, length, levels, form == 1, form == 2) +
                   failures<double, true>(rows, length, levels, form == 1, form == 2) +
                   (levels != 3 ? failures<double, true>(rows, length, levels, form == 1, form == 2, true) : 0) +
                   (levels != 2 ? failures<float, false>(rows, length, levels, form == 1, form == 2, true) : 0);
  for (Size length : {3, 64, 71, 1039, 1042, 8192})
    for (double alpha : {0.0005, 0.5, 0.9995})  // these have strips
      wrong += failures<float, false>(length > 2000 ? 75 : 531, length, 1, true, false, false, alpha), ++cases;
  for (double alpha : {0.0005, 0.1, 0.5, 0.9, 0.9995})  // Zen 5 has strategies of its own for these, up to a block's length
    for (Size less : {Size(1), Size(40), kBlock<Doubles> * 7 / 8})
      wrong += failures<float, false>(603, kBlock<Floats> + kWidth<float> - less, 1, false, false, false, alpha) +
               failures<double, true>(603, kBlock<Doubles> + kWidth<double> - less, 1, false, false, false, alpha), ++cases;
  for (Size outer : {1, 2, 3, 70})
    for (Size inner : {1, 3, 33}) wrong += failures_in_pipeline(outer, inner, false) + failures_in_pipeline(outer, inner, true), ++cases;
  for (Size rows : {3, 37, 131}) {  // tables that fold, and one whose last vector overlaps
    const Size length = rows < 100 ? 131075 : 32771;
    wrong += failures<float, false>(rows, length, 1, true, false, false, 0.9) + failures<double, true>(rows, length, 1, true, false) +
             failures<float, true>(rows, length, 1, true, false, true) + failures_with_weights_of_rows(rows, 32771), ++cases;
  }
  for (Size length : {2, 3, 7, 15})
    for (Size rows : {16, 17, 23, 32})  // the vectors of the last whole group may or may not end within the batch
      wrong += failures<float, false>(rows, length, 1, false, false) + failures<double, true>(rows, length, 1, false, false) +
               failures_with_shared_weights(rows, length), ++cases;
  for (Size length : {16, 17, 83})  // the rows that need the rescue end a whole line, which is copied by vectors
    wrong += failures<float, false>(32, length, 1, true, false) + failures<double, true>(32, length, 1, true, false), ++cases;
  for (Size length : {2, 17, 1039, 300001}) wrong += least_point_is_missed<false>(length) + least_point_is_missed<true>(length), ++cases;
  for (Size size : {1, kStrip - 1, kStrip})
    wrong += tallies_differ<float, false>(size) + tallies_differ<float, true>(size) + tallies_differ<double, false>(size), ++cases;
  for (Size length = 1; length < 5000; length += length < 300 ? 1 : 211)
    wrong += sorted_lanes_differ<float>(length) + sorted_lanes_differ<double>(length), ++cases;
  std::printf("%d cases, %d wrong\n", cases, wrong);
  return wrong != 0;
}
