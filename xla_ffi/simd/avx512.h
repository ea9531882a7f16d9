// AVX-512 F, BW, DQ and VL, with or without VBMI, VNNI and VPOPCNTDQ. portable.h defines the
// operations.
#pragma once

// GCC 12 warns about the deliberately undefined registers in its own header.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop

namespace rabitq::RABITQ_ISA {

inline constexpr int kBytes = 64;
inline constexpr int kRegisters = 32;
#include "simd/types.h"

inline F32 load_floats(const float* from) { return load<F32>(from); }
inline F32 load_floats(const Half* from) { return _mm512_cvtph_ps(load<__m256i>(from)); }
inline F32 load_floats(const uint8_t* from) {
  return _mm512_cvtepi32_ps(_mm512_cvtepu8_epi32(load<__m128i>(from)));
}
inline F32 load_floats(const int8_t* from) {
  return _mm512_cvtepi32_ps(_mm512_cvtepi8_epi32(load<__m128i>(from)));
}

inline U8 load_prefix(const void* from, int64_t bytes) {
  const auto words = static_cast<unsigned>(std::min<int64_t>(bytes, kBytes) / 4);
  return (U8)_mm512_maskz_loadu_epi32(_bzhi_u32(0xffff, words), from);
}

inline void store_bytes(void* to, I32 values) { store(to, _mm512_cvtepi32_epi8((__m512i)values)); }

inline U8 lookup(U8 table, U8 indices) {
  return (U8)_mm512_shuffle_epi8((__m512i)table, (__m512i)indices);
}

inline constexpr int kTableCopies = 2;  // Spreading them while loading would take a shuffle.
inline U8 load_tables(const uint8_t* from) { return load<U8>(from); }

inline I32 gather(const void* table, I32 indices) {
  return (I32)_mm512_i32gather_epi32((__m512i)indices, table, 4);
}

// GCC 12 copies the accumulator out and back around the intrinsic, which halves a loop's speed.
inline I32 vnni_dot(I32 sums, U8 a, I8 b) {
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(a), "vm"(b));
  return sums;
}

#ifdef __AVX512VBMI__

inline I32 dot(I32 sums, U8 a, I8 b) { return vnni_dot(sums, a, b); }

inline U8 lookup_wide(const uint8_t* tables, U8 indices) {
  const auto from = [&](const uint8_t* table) {
    return _mm512_permutex2var_epi8(load<__m512i>(table), (__m512i)indices,
                                    load<__m512i>(table + 64));
  };
  return (U8)_mm512_mask_blend_epi64(0xf0, from(tables), from(tables + 128));
}

inline I32 add_bit_count(I32 sums, U8 bytes) {
  return sums + (I32)_mm512_popcnt_epi32((__m512i)bytes);
}

#else

inline I32 dot(I32 sums, U8 a, I8 b) {
  const __m512i pairs = _mm512_maddubs_epi16((__m512i)a, (__m512i)b);
  return sums + (I32)_mm512_madd_epi16(pairs, _mm512_set1_epi16(1));
}

// Cascade Lake has VNNI without the other two.
#ifndef __clang__
#define RABITQ_OPTIONAL_DOT
template <class Body>
inline void with_fastest_dot(Body body) {
  if (__builtin_cpu_supports("avx512vnni") && !__builtin_cpu_supports("avx512vbmi")) {
    return body([](I32 sums, U8 a, I8 b) { return vnni_dot(sums, a, b); });
  }
  body([](I32 sums, U8 a, I8 b) { return dot(sums, a, b); });
}
#endif

// Permutes of 16-bit pairs of entries, for the even indices and for the odd ones.
inline U8 lookup_wide(const uint8_t* tables, U8 indices) {
  const auto entries = [&](U16 own) {
    const auto from = [&](const uint8_t* table) {
      return _mm512_permutex2var_epi16(load<__m512i>(table), (__m512i)(own >> 1),
                                       load<__m512i>(table + 64));
    };
    const U16 pairs = (U16)_mm512_mask_blend_epi64(0xf0, from(tables), from(tables + 128));
    return (own & 1) != 0 ? pairs >> 8 : pairs & 255;
  };
  return (U8)(entries((U16)indices) | entries((U16)indices >> 8) << 8);
}

inline I32 add_bit_count(I32 sums, U8 bytes) {
  const U8 table = (U8)_mm512_set4_epi32(0x04030302, 0x03020201, 0x03020201, 0x02010100);
  const U8 counts = lookup(table, bytes & 15) + lookup(table, (U8)((U16)bytes >> 4) & 15);
  return sums + (I32)_mm512_sad_epu8((__m512i)counts, _mm512_setzero_si512());
}

#endif

inline void add_widened(I32* sums, U16 values) {
  const __m256i folded = _mm256_add_epi16(_mm512_castsi512_si256((__m512i)values),
                                          _mm512_extracti64x4_epi64((__m512i)values, 1));
  sums[0] += (I32)_mm512_cvtepu16_epi32(folded);
}

inline uint32_t at_most(F32 a, F32 b) { return _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ); }

inline F32 min(F32 a, F32 b) { return _mm512_min_ps(a, b); }
inline F32 max(F32 a, F32 b) { return _mm512_max_ps(a, b); }

inline float sum(F32 v) { return _mm512_reduce_add_ps(v); }
inline int32_t sum(I32 v) { return _mm512_reduce_add_epi32((__m512i)v); }

}  // namespace rabitq::RABITQ_ISA
