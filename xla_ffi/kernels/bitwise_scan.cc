// Equation (22) of RaBitQ: the product of a bit string and a query given as bit planes.
#include "runtime/threads.h"
#include "simd/simd.h"

namespace rabitq::RABITQ_ISA {

void bitwise_scan(Call& call) {
  const auto planes = call.input<uint8_t>("planes", {kAny, kAny, kAny});
  const int64_t depth = planes.shape[1], bytes = planes.shape[2];
  require(depth <= 8 && bytes % 8 == 0 && bytes <= 8192,
          "a query has at most 8 planes, each a multiple of 8 bytes up to 8,192");
  const auto codes = call.input<uint8_t>("codes", {kAny, bytes});
  const auto products = call.output<int32_t>("products", {planes.rows(), codes.rows()});
  const int64_t whole = bytes / kBytes * kBytes;
  const int64_t grain = ceil_div(1 << 20, codes.size() + 1);
  parallel_ranges(planes.rows(), grain, [&](int64_t query, int64_t end) {
    for (; query < end; ++query) {
      for (int64_t i = 0; i < codes.rows(); ++i) {
        const uint8_t* code = codes.row(i);
        I32 sums{};
        int32_t tail = 0;
        for (int64_t bit = depth; bit-- > 0;) {  // Horner's rule, from the top plane down.
          const uint8_t* plane = planes.row(query) + bit * bytes;
          sums += sums;
          tail += tail;
          for (int64_t at = 0; at < whole; at += kBytes) {
            sums = add_bit_count(sums, load<U8>(code + at) & load<U8>(plane + at));
          }
          for (int64_t at = whole; at < bytes; at += 8) {
            tail += __builtin_popcountll(load<uint64_t>(code + at) & load<uint64_t>(plane + at));
          }
        }
        products.row(query)[i] = whole ? sum(sums) + tail : tail;
      }
    }
  });
}

}  // namespace rabitq::RABITQ_ISA
