// What every entry point shares: checked arrays, and threads.
#pragma once
#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <initializer_list>
#include <system_error>
#include <thread>
#include <vector>

// An array in C order. This is the layout of XLA's buffers, and ../library.py passes the same.
struct Buffer {
  size_t struct_size;
  void* extension;
  int type;
  void* data;
  int64_t rank;
  const int64_t* shape;
};

struct BadInput {
  const char* message;
};

inline void require(bool holds, const char* message) {
  if (!holds) throw BadInput{message};
}

constexpr int64_t ANY = -1;
template <class T> constexpr int type_code = 0;
template <> constexpr int type_code<int32_t> = 4;
template <> constexpr int type_code<double> = 12;

template <class T> struct Array {
  T* data;
  const int64_t* shape;
  int64_t size;
  T& operator[](int64_t i) const { return data[i]; }
};

// Hands out the arrays of a call in turn, each after a check of its type and shape.
class Arguments {
 public:
  Arguments(const Buffer* const* buffers, int64_t count) : next_(buffers), left_(count) {}

  template <class T> Array<T> take(std::initializer_list<int64_t> shape) {
    require(left_-- > 0, "too few arrays");
    const Buffer& buffer = **next_++;
    require(buffer.type == type_code<T>, "an array has the wrong type");
    require(buffer.rank == int64_t(shape.size()), "an array has the wrong number of axes");
    int64_t size = 1, axis = 0;
    for (int64_t length : shape) {
      require(length == ANY || length == buffer.shape[axis], "an array has the wrong shape");
      size *= buffer.shape[axis++];
    }
    return {static_cast<T*>(buffer.data), buffer.shape, size};
  }

 private:
  const Buffer* const* next_;
  int64_t left_;
};

inline bool all_below(const Array<int32_t>& indices, int64_t end) {
  uint32_t largest = 0;  // A negative index counts as a large one.
  for (int64_t i = 0; i < indices.size; ++i) largest = std::max(largest, uint32_t(indices[i]));
  return indices.size == 0 || largest < end;
}

inline std::atomic<int> allowed_threads{1};

// Calls work(begin, end) on pieces of [0, count), where each thread has its own work = make().
// The threads end with the call, so a forked child has none to miss.
template <class Make> void in_parallel(int64_t count, int64_t piece, Make make) {
  std::atomic<int64_t> next{0};
  std::atomic<bool> failed{false};
  auto run = [&] {
    try {
      auto work = make();
      for (int64_t begin; (begin = next.fetch_add(piece)) < count;)
        work(begin, std::min(begin + piece, count));
    } catch (const std::bad_alloc&) {
      failed = true;
    }
  };
  std::vector<std::thread> threads;
  threads.reserve(allowed_threads);
  try {
    for (int64_t k = 1; k < allowed_threads && k * piece < count; ++k) threads.emplace_back(run);
  } catch (const std::system_error&) {  // Those that did start do the work.
  }
  run();
  for (std::thread& thread : threads) thread.join();
  if (failed) throw std::bad_alloc();
}
