// Register types of kBytes bytes. Arithmetic, shifts, comparisons and ?: on them come from the
// compiler's vector extension. Each instruction set's header includes this inside its namespace.

using F32 = float __attribute__((vector_size(kBytes)));
using I32 = int32_t __attribute__((vector_size(kBytes)));
using U32 = uint32_t __attribute__((vector_size(kBytes)));
using I16 = int16_t __attribute__((vector_size(kBytes)));
using U16 = uint16_t __attribute__((vector_size(kBytes)));
using I8 = int8_t __attribute__((vector_size(kBytes)));
using U8 = uint8_t __attribute__((vector_size(kBytes)));

inline constexpr int kLanes = kBytes / 4;

// Neither needs alignment.
template <class V>
inline V load(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class V>
inline void store(void* to, V value) {
  std::memcpy(to, &value, sizeof value);
}
