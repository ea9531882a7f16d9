// AVX2 with FMA and F16C. portable.h defines the operations.
#pragma once

#include <immintrin.h>

namespace rabitq::avx2 {

inline constexpr int kBytes = 32;
inline constexpr int kRegisters = 16;
#include "simd/types.h"

inline F32 load_floats(const float* from) { return load<F32>(from); }
inline F32 load_floats(const Half* from) { return _mm256_cvtph_ps(load<__m128i>(from)); }
inline F32 load_floats(const uint8_t* from) {
  return _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_loadu_si64(from)));
}
inline F32 load_floats(const int8_t* from) {
  return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_loadu_si64(from)));
}

inline U8 load_prefix(const void* from, int64_t bytes) {
  const I32 wanted = I32{0, 4, 8, 12, 16, 20, 24, 28} < static_cast<int32_t>(bytes);
  return (U8)_mm256_maskload_epi32(static_cast<const int*>(from), (__m256i)wanted);
}

inline void store_bytes(void* to, I32 values) {
  const __m256i low = _mm256_shuffle_epi8((__m256i)values, _mm256_set1_epi32(0x0c080400));
  _mm_storeu_si64(
      to, _mm_unpacklo_epi32(_mm256_castsi256_si128(low), _mm256_extracti128_si256(low, 1)));
}

inline U8 lookup(U8 table, U8 indices) {
  return (U8)_mm256_shuffle_epi8((__m256i)table, (__m256i)indices);
}

inline constexpr int kTableCopies = 1;
inline U8 load_tables(const uint8_t* from) {
  return (U8)_mm256_broadcastsi128_si256(load<__m128i>(from));
}

// A tree of blends over eight shuffles: bit 4, 5 or 6 of an index chooses at each depth.
template <int kEntries = 128>
inline U8 lookup_wide(const uint8_t* tables, U8 indices) {
  if constexpr (kEntries == 16) {
    return lookup(load_tables(tables), indices & 15);
  } else {
    return (U8)_mm256_blendv_epi8(
        (__m256i)lookup_wide<kEntries / 2>(tables, indices),
        (__m256i)lookup_wide<kEntries / 2>(tables + kEntries / 2, indices),
        (__m256i)((U16)indices << (8 - __builtin_ctz(kEntries))));
  }
}

inline I32 gather(const void* table, I32 indices) {
  return (I32)_mm256_i32gather_epi32(static_cast<const int*>(table), (__m256i)indices, 4);
}

inline I32 dot(I32 sums, U8 a, I8 b) {
  const __m256i pairs = _mm256_maddubs_epi16((__m256i)a, (__m256i)b);
  return sums + (I32)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
}

// AVX-VNNI does dot() in one instruction. Intel's desktop CPUs have it without AVX-512.
#if !defined(__clang__) && __GNUC__ >= 11
#define RABITQ_OPTIONAL_DOT
template <class Body>
inline void with_fastest_dot(Body body) {
  if (!__builtin_cpu_supports("avxvnni"))
    return body([](I32 s, U8 a, I8 b) { return dot(s, a, b); });
  body([](I32 sums, U8 a, I8 b) {
    asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(a), "xm"(b));
    return sums;
  });
}
#endif

inline I32 add_bit_count(I32 sums, U8 bytes) {
  constexpr U8 kCounts = {0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4,
                          0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4};
  const U8 counts = lookup(kCounts, bytes & 15) + lookup(kCounts, (U8)((U16)bytes >> 4) & 15);
  return sums + (I32)_mm256_sad_epu8((__m256i)counts, _mm256_setzero_si256());
}

inline void add_widened(I32* sums, U16 values) {
  sums[0] += (I32)_mm256_cvtepu16_epi32(_mm256_castsi256_si128((__m256i)values));
  sums[1] += (I32)_mm256_cvtepu16_epi32(_mm256_extracti128_si256((__m256i)values, 1));
}

inline uint32_t at_most(F32 a, F32 b) {
  return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_LE_OQ));
}

inline F32 min(F32 a, F32 b) { return _mm256_min_ps(a, b); }
inline F32 max(F32 a, F32 b) { return _mm256_max_ps(a, b); }

inline float sum(F32 v) {
  __m128 half = _mm256_castps256_ps128(v) + _mm256_extractf128_ps(v, 1);
  half += _mm_movehl_ps(half, half);
  return half[0] + half[1];
}

inline int32_t sum(I32 v) {
  __m128i half =
      _mm_add_epi32(_mm256_castsi256_si128((__m256i)v), _mm256_extracti128_si256((__m256i)v, 1));
  half = _mm_add_epi32(half, _mm_shuffle_epi32(half, 0x4e));
  return _mm_cvtsi128_si32(_mm_add_epi32(half, _mm_shuffle_epi32(half, 0xb1)));
}

}  // namespace rabitq::avx2
