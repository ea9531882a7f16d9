// Plain C++. This file defines what each operation means on every instruction set.
#pragma once

namespace rabitq::portable {

inline constexpr int kBytes = 16;
inline constexpr int kRegisters = 16;
#include "simd/types.h"

// kLanes values, widened to float.
template <class T>
inline F32 load_floats(const T* from) {
  F32 result{};
  for (int i = 0; i < kLanes; ++i) result[i] = from[i];
  return result;
}

inline F32 load_floats(const Half* from) {
  F32 result{};
  for (int i = 0; i < kLanes; ++i) result[i] = to_float(from[i]);
  return result;
}

// Reads only `bytes`, a multiple of 4, and leaves zeros after them. More than kBytes means all.
inline U8 load_prefix(const void* from, int64_t bytes) {
  U32 result{};
  for (int i = 0; i < kLanes; ++i) {
    if (4 * i < bytes) result[i] = load<uint32_t>(static_cast<const char*>(from) + 4 * i);
  }
  return (U8)result;
}

// The low byte of each lane.
inline void store_bytes(void* to, I32 values) {
  for (int i = 0; i < kLanes; ++i) static_cast<uint8_t*>(to)[i] = static_cast<uint8_t>(values[i]);
}

// Each run of 16 indices, all below 16, reads from its own 16 bytes of the table.
inline U8 lookup(U8 table, U8 indices) {
  uint8_t entries[kBytes], result[kBytes];
  store(entries, table);
  store(result, indices);
  for (uint8_t& byte : result) byte = entries[byte];
  return load<U8>(result);
}

// Tables for lookup(), one for each run of 32 indices. Each lies kTableCopies times in memory.
inline constexpr int kTableCopies = 1;
inline U8 load_tables(const uint8_t* from) { return load<U8>(from); }

// Each run of 32 indices reads from its own 128 bytes of the tables. The top bit is ignored.
inline U8 lookup_wide(const uint8_t* tables, U8 indices) {
  uint8_t result[kBytes];
  store(result, indices);
  for (uint8_t& byte : result) byte = tables[byte & 127];
  return load<U8>(result);
}

// Lane i is the 32-bit word number indices[i] of the table.
inline I32 gather(const void* table, I32 indices) {
  I32 result{};
  for (int i = 0; i < kLanes; ++i) {
    result[i] = load<int32_t>(static_cast<const int32_t*>(table) + indices[i]);
  }
  return result;
}

// Adds four adjacent products to each lane. Any two adjacent products must sum within int16.
inline I32 dot(I32 sums, U8 a, I8 b) {
  const U16 a_pairs = (U16)a;
  const I16 b_even = (I16)((U16)b << 8) >> 8, b_odd = (I16)b >> 8;
  const I32 pairs = (I32)((a_pairs & 255) * (U16)b_even + (a_pairs >> 8) * (U16)b_odd);
  return sums + (pairs >> 16) + ((I32)((U32)pairs << 16) >> 16);
}

// Adds the set bits to the lanes; only the total is defined.
inline I32 add_bit_count(I32 sums, U8 bytes) {
  U32 x = (U32)bytes;
  x -= (x >> 1) & 0x55555555u;
  x = (x & 0x33333333u) + ((x >> 2) & 0x33333333u);
  x = (x + (x >> 4)) & 0x0f0f0f0fu;
  x += x >> 8;
  return sums + (I32)((x + (x >> 16)) & 63u);
}

// Adds value i to 32-bit lane i mod 16 of the registers at `sums`. Values that share a lane must
// sum within 16 bits.
inline void add_widened(I32* sums, U16 values) {
  for (int i = 0; i < 2 * kLanes; ++i) sums[i / kLanes][i % kLanes] += values[i];
}

// Bit i says whether a[i] <= b[i].
inline uint32_t at_most(F32 a, F32 b) {
  uint32_t bits = 0;
  for (int i = 0; i < kLanes; ++i) bits |= uint32_t{a[i] <= b[i]} << i;
  return bits;
}

// Where one is NaN, the result is either.
inline F32 min(F32 a, F32 b) { return a < b ? a : b; }
inline F32 max(F32 a, F32 b) { return a > b ? a : b; }

inline float sum(F32 v) { return (v[0] + v[2]) + (v[1] + v[3]); }
inline int32_t sum(I32 v) { return v[0] + v[1] + v[2] + v[3]; }

}  // namespace rabitq::portable
