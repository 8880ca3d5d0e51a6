// The entry points: XLA's handler, and what the loader asks before it registers that.
#include "pullback.h"
#include "pushforward.h"
#include "solve.h"
#include "xla/ffi/api/ffi.h"

#if defined(__GNUC__) && defined(__x86_64__)
#include <cpuid.h>
#endif

#if defined(_WIN32)
#define EXPORT extern "C" __declspec(dllexport)
#elif defined(__GNUC__)
#define EXPORT extern "C" __attribute__((visibility("default")))
#else
#define EXPORT extern "C"
#endif

namespace jaxpectile {
namespace {

namespace ffi = xla::ffi;
using Buffers = std::array<ffi::AnyBuffer, kOperands>;

Format format_of(Operand operand, ffi::DataType type, bool single) {
  if (operand == kWeights && type == ffi::U8) return Format::kMask;
  if (operand > kWeights || !single) return Format::kPlain;
  return type == ffi::BF16 ? Format::kBfloat16 : type == ffi::F16 ? Format::kFloat16 : Format::kPlain;
}

// Gives `work(batch, threads)` for the batch in the buffers. `axes_after` counts the axes that follow the sample's,
// because vmap adds axes in front.
template <class Work>
ffi::Error on_batch(ffi::ThreadPool& pool, const Buffers& buffers, Size axes_after, bool weighted, Request request, const Work& work) {
  const bool single = buffers[kValues].element_type() != ffi::F64;
  const Size axis = Size(buffers[kValues].dimensions().size()) - 1 - axes_after;
  const auto format = [&](int o) { return o == kWeights && !weighted ? Format::kPlain : format_of(Operand(o), buffers[o].element_type(), single); };
  std::array<Shape, kOperands> shapes;
  for (int o = 0; o < kOperands; ++o) {
    shapes[o].assign(buffers[o].dimensions().begin(), buffers[o].dimensions().end());
    if ((format(o) == Format::kPlain && buffers[o].element_type() != (single ? ffi::F32 : ffi::F64)) ||
        buffers[o].element_count() == 0 || shapes[o].size() != shapes[0].size() || axis < 0)
      return ffi::Error::InvalidArgument(
          "jaxpectile: the kernel needs non-empty operands of one rank and, except for a mask or 16-bit points, one float type");
  }
  const Threads threads{std::max<Size>(pool.num_threads(), 1),
                        [&pool](std::function<void()> task) { pool.Schedule(std::move(task)); }};
  const auto run = [&](auto points) {
    using T = typename decltype(points)::Real;
    std::array<T*, kOperands> data;
    for (int o = 0; o < kOperands; ++o) data[o] = static_cast<T*>(buffers[o].untyped_data());
    Batch<decltype(points)> batch(data, shapes, axis, request);
    for (const Operand o : {kValues, kWeights})
      if (format(o) != Format::kPlain) batch.set_packed(o, {data[o], format(o)});
    return work(std::move(batch), threads);
  };
  try {
    if (single) return weighted ? run(Points<float, true>{}) : run(Points<float, false>{});
    return weighted ? run(Points<double, true>{}) : run(Points<double, false>{});
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxpectile: out of memory in the CPU kernel");
  }
}

// A second result asks for the gradient. That needs one level and `slope`.
ffi::Error expectile(ffi::ThreadPool pool, ffi::AnyBuffer values, ffi::AnyBuffer weights, ffi::AnyBuffer levels,
                     ffi::AnyBuffer starts, ffi::Result<ffi::AnyBuffer> results, ffi::RemainingRets more,
                     std::int64_t axes_after, std::int64_t max_steps, bool weighted, bool slope, bool from_starts) {
  if (results->element_count() == 0) return ffi::Error::Success();
  const Buffers buffers{values, weights, levels, starts, *results, more.empty() ? *results : **more.get<ffi::AnyBuffer>(0)};
  const Request request{slope, int(std::min<Size>(max_steps, kMaxPasses))};
  return on_batch(pool, buffers, axes_after, weighted, request, [&](auto batch, const Threads& threads) {
    if (more.empty()) batch.data[kGradient] = nullptr;
    if (batch.wants_gradient() && !can_write_gradient(batch))
      return ffi::Error::InvalidArgument("jaxpectile: the kernel cannot write the gradient of these values or weights");
    return solve_batch(batch, threads, from_starts), ffi::Error::Success();
  });
}

// The gradient in the points comes first, if both are wanted. A mask has none.
ffi::Error pullback(ffi::ThreadPool pool, ffi::AnyBuffer values, ffi::AnyBuffer weights, ffi::AnyBuffer levels,
                    ffi::AnyBuffer cotangents, ffi::AnyBuffer roots, ffi::Result<ffi::AnyBuffer> first,
                    ffi::RemainingRets more, std::int64_t axes_after, bool weighted, bool in_points) {
  if (first->element_count() == 0) return ffi::Error::Success();
  void* const second = more.empty() ? nullptr : (*more.get<ffi::AnyBuffer>(0))->untyped_data();
  const Buffers buffers{values, weights, levels, cotangents, roots, *first};
  return on_batch(pool, buffers, axes_after, weighted, Request{}, [&](auto batch, const Threads& threads) {
    using T = typename decltype(batch)::T;
    T* const own = batch.data[kGradient];
    pull_back(std::move(batch), in_points ? Gradients<T>{own, static_cast<T*>(second)} : Gradients<T>{nullptr, own}, threads);
    return ffi::Error::Success();
  });
}

ffi::Error pushforward(ffi::ThreadPool pool, ffi::AnyBuffer values, ffi::AnyBuffer weights, ffi::AnyBuffer levels,
                       ffi::AnyBuffer tangent, ffi::AnyBuffer roots, ffi::Result<ffi::AnyBuffer> moves,
                       std::int64_t axes_after, bool weighted, bool in_points, bool /* forward */) {
  if (moves->element_count() == 0) return ffi::Error::Success();
  const Buffers buffers{values, weights, levels, tangent, roots, *moves};
  return on_batch(pool, buffers, axes_after, weighted, Request{}, [&](auto batch, const Threads& threads) {
    if (in_points) push_forward<kInPoints>(std::move(batch), threads);
    else if constexpr (decltype(batch)::weighted) push_forward<kInWeights>(std::move(batch), threads);
    else return ffi::Error::InvalidArgument("jaxpectile: the kernel got a tangent of the weights, but no weights");
    return ffi::Error::Success();
  });
}

auto pool_and_four_operands() {
  using Buffer = ffi::AnyBuffer;
  return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Buffer>().Arg<Buffer>().Arg<Buffer>().Arg<Buffer>();
}

XLA_FFI_DEFINE_HANDLER(kHandler, expectile,
                       pool_and_four_operands()
                           .Ret<ffi::AnyBuffer>()
                           .RemainingRets()
                           .Attr<std::int64_t>("axes_after")
                           .Attr<std::int64_t>("max_steps")
                           .Attr<bool>("weighted")
                           .Attr<bool>("slope")
                           .Attr<bool>("from_starts"));

XLA_FFI_DEFINE_HANDLER(kPullback, pullback,
                       pool_and_four_operands()
                           .Arg<ffi::AnyBuffer>()
                           .Ret<ffi::AnyBuffer>()
                           .RemainingRets()
                           .Attr<std::int64_t>("axes_after")
                           .Attr<bool>("weighted")
                           .Attr<bool>("in_points"));

XLA_FFI_DEFINE_HANDLER(kPushforward, pushforward,
                       pool_and_four_operands()
                           .Arg<ffi::AnyBuffer>()
                           .Ret<ffi::AnyBuffer>()
                           .Attr<std::int64_t>("axes_after")
                           .Attr<bool>("weighted")
                           .Attr<bool>("in_points")
                           .Attr<bool>("forward"));

}  // namespace
}  // namespace jaxpectile

// One target serves all three, since a program that exports the kernel must allow each target by name.
EXPORT XLA_FFI_Error* jaxpectile_handler(XLA_FFI_CallFrame* frame) {
  const bool has_roots = frame->args.size == 5, says_forward = frame->attrs.size == 4;
  return (!has_roots ? jaxpectile::kHandler : says_forward ? jaxpectile::kPushforward : jaxpectile::kPullback)(frame);
}
EXPORT int jaxpectile_ffi_major() { return XLA_FFI_API_MAJOR; }
EXPORT int jaxpectile_ffi_minor() { return XLA_FFI_API_MINOR; }

// The widest vectors of this CPU, in bytes. The loader asks the portable build.
EXPORT int jaxpectile_cpu_vector_bytes() {
#if defined(__GNUC__) && defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
    return 64;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
  return 16;
}

// The family of an AMD CPU, and 0 for any other. Compilers older than a CPU have no name for it.
EXPORT int jaxpectile_amd_family() {
#if defined(__GNUC__) && defined(__x86_64__)
  if (unsigned signature, unused; __builtin_cpu_is("amd") && __get_cpuid(1, &signature, &unused, &unused, &unused))
    return int((signature >> 8 & 0xf) + (signature >> 20 & 0xff));
#endif
  return 0;
}
