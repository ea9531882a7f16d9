// What kernels include: the instruction set being compiled, and helpers written once over it.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <new>
#include <utility>
#include <vector>

#include "runtime/call.h"

namespace rabitq {

inline float to_float(Half half) {
  const uint32_t magnitude = half.bits & 0x7fffu;
  const uint32_t bits =
      magnitude >= 0x7c00u ? magnitude << 13 | 0x7f800000u : (magnitude << 13) + (112u << 23);
  float value;
  std::memcpy(&value, &bits, sizeof value);
  if (magnitude < 0x400u) value = static_cast<float>(magnitude) * 0x1p-24f;
  return half.bits >> 15 ? -value : value;
}

template <class T>
inline float to_float(T value) {
  return static_cast<float>(value);
}

}  // namespace rabitq

#include RABITQ_ISA_HEADER

namespace rabitq::RABITQ_ISA {

inline constexpr float kInfinity = std::numeric_limits<float>::infinity();
inline constexpr int kCacheLine = 64;

#ifndef RABITQ_OPTIONAL_DOT
// Calls body(dot), with a faster dot() where only some CPUs of the instruction set have one.
template <class Body>
inline void with_fastest_dot(Body body) {
  body([](I32 sums, U8 a, I8 b) { return dot(sums, a, b); });
}
#endif

inline F32 splat(float value) { return value - F32{}; }
inline F32 to_floats(I32 values) { return __builtin_convertvector(values, F32); }
inline F32 abs(F32 values) { return (F32)((U32)values & 0x7fffffffu); }

// To the nearest integer, for magnitudes below 2^22: the sum leaves it in the mantissa. Anything
// else gives an arbitrary value, where a cast would be undefined.
inline I32 round_to_ints(F32 values) { return (I32)((U32)(values + 0x1.8p23f) - 0x4b400000u); }

inline I32 lane_numbers() {
  static constexpr int32_t kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load<I32>(kNumbers);
}

// Lane i is a[i] where bit i is set, and b[i] elsewhere.
inline F32 where(uint32_t bits, F32 a, F32 b) {
  return ((bits + U32{}) & (1u + U32{}) << (U32)lane_numbers()) != 0 ? a : b;
}

// Lane i takes the value of lane i ^ kDistance.
template <int kDistance, class V, size_t... kLane>
inline V exchange(V values, std::index_sequence<kLane...>) {
#ifdef __clang__
  return __builtin_shufflevector(values, values, (kLane ^ kDistance)...);
#else
  return __builtin_shuffle(values, I32{static_cast<int32_t>(kLane ^ kDistance)...});
#endif
}

template <int kDistance, class V>
inline V exchange(V values) {
  return exchange<kDistance>(values, std::make_index_sequence<kLanes>());
}

template <int kDistance = kLanes / 2>
inline float largest(F32 values) {
  if constexpr (kDistance == 0) {
    return values[0];
  } else {
    return largest<kDistance / 2>(max(values, exchange<kDistance>(values)));
  }
}

// Into the second cache, which keeps track of about twice as many lines in flight as the first.
inline void prefetch_line(const void* line) { __builtin_prefetch(line, 0, 2); }

inline void prefetch(const void* start, int64_t bytes) {
  asm volatile("");  // Without a side effect, GCC deletes calls to a function that only prefetches.
  const auto first = reinterpret_cast<uintptr_t>(start);
  for (uintptr_t line = first & -uintptr_t{kCacheLine}; line < first + bytes; line += kCacheLine) {
    prefetch_line(reinterpret_cast<const void*>(line));
  }
}

// Scratch memory that starts on a cache line, and that only grows.
template <class T>
class Scratch {
 public:
  // Room for `count` values. Growing loses the contents.
  T* reserve(int64_t count) {
    const size_t lines = ceil_div(count * sizeof(T), kCacheLine);
    if (lines > lines_.size()) lines_ = std::vector<Line>(lines);
    return data();
  }
  // The same, but it keeps the contents.
  T* grow(int64_t count) {
    const size_t lines = ceil_div(count * sizeof(T), kCacheLine);
    if (lines > lines_.size()) lines_.resize(std::max(lines, 2 * lines_.size()));
    return data();
  }
  T* data() { return reinterpret_cast<T*>(lines_.data()); }
  const T* data() const { return reinterpret_cast<const T*>(lines_.data()); }

 private:
  struct alignas(kCacheLine) Line {
    char bytes[kCacheLine];
  };
  std::vector<Line> lines_;
};

}  // namespace rabitq::RABITQ_ISA
