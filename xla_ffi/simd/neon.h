// The NEON of every 64-bit ARM CPU. portable.h defines the operations.
#pragma once

#include <arm_neon.h>

namespace rabitq::neon {

inline constexpr int kBytes = 16;
inline constexpr int kRegisters = 32;
#include "simd/types.h"

inline F32 load_floats(const float* from) { return load<F32>(from); }
inline F32 load_floats(const Half* from) { return (F32)vcvt_f32_f16(load<float16x4_t>(from)); }
inline F32 load_floats(const uint8_t* from) {
  const uint16x8_t wide = vmovl_u8(vcreate_u8(load<uint32_t>(from)));
  return (F32)vcvtq_f32_u32(vmovl_u16(vget_low_u16(wide)));
}
inline F32 load_floats(const int8_t* from) {
  const int16x8_t wide = vmovl_s8(vcreate_s8(load<uint32_t>(from)));
  return (F32)vcvtq_f32_s32(vmovl_s16(vget_low_s16(wide)));
}

inline U8 load_prefix(const void* from, int64_t bytes) {
  if (bytes >= kBytes) return load<U8>(from);
  U8 result{};
  std::memcpy(&result, from, bytes);
  return result;
}

inline void store_bytes(void* to, I32 values) {
  const int16x4_t half = vmovn_s32((int32x4_t)values);
  store(to, vget_lane_u32(vreinterpret_u32_s8(vmovn_s16(vcombine_s16(half, half))), 0));
}

inline U8 lookup(U8 table, U8 indices) {
  return (U8)vqtbl1q_u8((uint8x16_t)table, (uint8x16_t)indices);
}

inline constexpr int kTableCopies = 1;
inline U8 load_tables(const uint8_t* from) { return load<U8>(from); }

inline U8 lookup_wide(const uint8_t* tables, U8 indices) {
  const U8 low = indices & 127;
  return (U8)vqtbx4q_u8(vqtbl4q_u8(vld1q_u8_x4(tables), (uint8x16_t)low), vld1q_u8_x4(tables + 64),
                        (uint8x16_t)(low - 64));
}

inline I32 gather(const void* table, I32 indices) {
  I32 result{};
  for (int i = 0; i < kLanes; ++i) {
    result[i] = load<int32_t>(static_cast<const int32_t*>(table) + indices[i]);
  }
  return result;
}

inline I32 dot(I32 sums, U8 a, I8 b) {
  const U16 a_pairs = (U16)a;
  const I16 b_even = (I16)((U16)b << 8) >> 8, b_odd = (I16)b >> 8;
  const U16 pairs = (a_pairs & 255) * (U16)b_even + (a_pairs >> 8) * (U16)b_odd;
  return (I32)vpadalq_s16((int32x4_t)sums, (int16x8_t)pairs);
}

inline I32 add_bit_count(I32 sums, U8 bytes) {
  return (I32)vpadalq_u16((uint32x4_t)sums, vpaddlq_u8(vcntq_u8((uint8x16_t)bytes)));
}

inline void add_widened(I32* sums, U16 values) {
  sums[0] = (I32)vaddw_u16((uint32x4_t)sums[0], vget_low_u16((uint16x8_t)values));
  sums[1] = (I32)vaddw_high_u16((uint32x4_t)sums[1], (uint16x8_t)values);
}

inline uint32_t at_most(F32 a, F32 b) {
  return vaddvq_u32((uint32x4_t)((U32)(a <= b) & U32{1, 2, 4, 8}));
}

inline F32 min(F32 a, F32 b) { return (F32)vminnmq_f32((float32x4_t)a, (float32x4_t)b); }
inline F32 max(F32 a, F32 b) { return (F32)vmaxnmq_f32((float32x4_t)a, (float32x4_t)b); }

inline float sum(F32 v) { return vaddvq_f32((float32x4_t)v); }
inline int32_t sum(I32 v) { return vaddvq_s32((int32x4_t)v); }

}  // namespace rabitq::neon
