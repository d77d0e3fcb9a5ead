// The entry points. Each takes a list of arrays, and returns a message if it refuses them.
#include <new>

#include "blocks.h"
#include "search.h"
#include "weights.h"
#include "xla.h"

#ifdef __x86_64__
#include <cpuid.h>
#endif

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

static const char* guarded(void (*function)(Arguments), const Buffer* const* buffers,
                           int64_t count) {
  try {
    function(Arguments(buffers, count));
    return nullptr;
  } catch (const BadInput& error) {
    return error.message;
  } catch (const std::bad_alloc&) {
    return "out of memory";
  }
}

#define ENTRY(name)                                                               \
  EXPORT const char* rbfjax_##name(const Buffer* const* buffers, int64_t count) { \
    return guarded(name, buffers, count);                                         \
  }

ENTRY(weights)
ENTRY(build_tree)
ENTRY(query_tree)
ENTRY(add_block)
ENTRY(solve_each)

EXPORT void rbfjax_allow_threads(int count) { allowed_threads = std::max(count, 1); }

// The doubles in the widest vectors that both the processor and the operating system support.
EXPORT int rbfjax_supported_lanes() {
#ifdef __x86_64__
  unsigned a, b, c, d, saved;
  const unsigned needed = bit_OSXSAVE | bit_AVX | bit_FMA;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return 2;
  __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if ((saved & 0x6) != 0x6 || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2)) return 2;
  return (saved & 0xe0) == 0xe0 && (b & bit_AVX512F) && (b & bit_AVX512DQ) ? 8 : 4;
#else
  return 2;
#endif
}

// An entry point for XLA. Its results are aliases of some arguments, which it writes in place.
static void* handle(void (*function)(Arguments), xla::CallFrame* frame) {
  if (frame->extension && frame->extension->type == xla::METADATA) {
    frame->extension->metadata->version = {sizeof(xla::Version), nullptr, xla::MAJOR, xla::MINOR};
    frame->extension->metadata->traits = 0;
    return nullptr;
  }
  if (frame->stage != xla::EXECUTE) return nullptr;
  const xla::Buffers &in = frame->arguments, &out = frame->results;
  bool aliased = true;
  for (int k = 0; k < out.count; ++k)
    aliased &= std::any_of(in.buffers, in.buffers + in.count, [&](const Buffer* given) {
      return given->data == out.buffers[k]->data;
    });
  const char* message =
      aliased ? guarded(function, in.buffers, in.count) : "the results are no aliases";
  xla::ErrorArguments error{sizeof error, nullptr, message, xla::INVALID_ARGUMENT};
  return message ? frame->api->create_error(&error) : nullptr;
}

#define HANDLER(name) \
  EXPORT void* rbfjax_##name##_handler(xla::CallFrame* frame) { return handle(name, frame); }

HANDLER(weights)
HANDLER(build_tree)
HANDLER(query_tree)
