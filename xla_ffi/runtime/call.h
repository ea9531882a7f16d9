// What a kernel receives: arrays and settings, the same from XLA and from Python.
#pragma once

#include <cstdint>
#include <functional>
#include <initializer_list>
#include <stdexcept>
#include <vector>

namespace rabitq {

// IEEE binary16, as its bits.
struct Half {
  uint16_t bits;
};

enum class Type : uint8_t { u8, i8, u16, i16, u32, i32, f16, f32, other };

template <class T>
inline constexpr Type kTypeOf = Type::other;
template <>
inline constexpr Type kTypeOf<uint8_t> = Type::u8;
template <>
inline constexpr Type kTypeOf<int8_t> = Type::i8;
template <>
inline constexpr Type kTypeOf<uint16_t> = Type::u16;
template <>
inline constexpr Type kTypeOf<int16_t> = Type::i16;
template <>
inline constexpr Type kTypeOf<uint32_t> = Type::u32;
template <>
inline constexpr Type kTypeOf<int32_t> = Type::i32;
template <>
inline constexpr Type kTypeOf<Half> = Type::f16;
template <>
inline constexpr Type kTypeOf<float> = Type::f32;

constexpr int64_t size_of(Type type) {
  if (type == Type::u8 || type == Type::i8) return 1;
  return type == Type::u16 || type == Type::i16 || type == Type::f16 ? 2 : 4;
}

inline constexpr int kMaxRank = 4;
inline constexpr int64_t kAny = -1;  // In an expected shape: any length.
using Shape = std::initializer_list<int64_t>;

// A C-contiguous array.
struct Array {
  void* data = nullptr;
  Type type = Type::other;
  int rank = 0;
  int64_t shape[kMaxRank] = {};
};

// An array whose type and shape have been checked.
template <class T>
struct View {
  T* data = nullptr;
  int64_t shape[kMaxRank] = {};
  int64_t stride = 0;  // Elements in one entry of the first axis.

  T* row(int64_t i) const { return data + i * stride; }
  T& operator[](int64_t i) const { return data[i]; }
  int64_t rows() const { return shape[0]; }
  int64_t size() const { return shape[0] * stride; }
};

// Throws std::invalid_argument, which reaches Python as ValueError.
[[noreturn, gnu::format(printf, 1, 2)]] void fail(const char* format, ...);

inline void require(bool condition, const char* message) {
  if (!condition) fail("%s", message);
}

// A kernel reads its inputs, outputs and settings in order, and says what it expects of each. It
// must also check any offset that it reads from an array: an index can be a hand-made pytree.
class Call {
 public:
  std::vector<Array> inputs, outputs;
  std::vector<double> settings;
  // False under XLA, where one bad query must not fail its batch.
  bool on_host = true;
  std::function<void(int64_t)> on_progress;

  template <class T>
  View<const T> input(const char* name, Shape shape) {
    return view<const T>(checked(inputs, next_input_++, name, kTypeOf<T>, shape));
  }

  // An input of any element type.
  const Array& untyped_input(const char* name, Shape shape) {
    return checked(inputs, next_input_++, name, Type::other, shape);
  }

  template <class T>
  View<T> output(const char* name, Shape shape) {
    return view<T>(checked(outputs, next_output_++, name, kTypeOf<T>, shape));
  }

  double real(const char* name, double low, double high);
  int64_t integer(const char* name, int64_t low, int64_t high) {
    return static_cast<int64_t>(real(name, static_cast<double>(low), static_cast<double>(high)));
  }

  // Tells Python how much is done, and throws after Ctrl-C. Any task may call it; only the calling
  // thread acts on it.
  void report(int64_t done) const {
    if (on_progress) on_progress(done);
  }

  void rewind() { next_input_ = next_output_ = next_setting_ = 0; }

 private:
  static const Array& checked(const std::vector<Array>& arrays, size_t position, const char* name,
                              Type type, Shape shape);

  template <class T>
  static View<T> view(const Array& array) {
    View<T> result{static_cast<T*>(array.data), {}, 1};
    for (int axis = 0; axis < array.rank; ++axis) {
      result.shape[axis] = array.shape[axis];
      if (axis > 0) result.stride *= array.shape[axis];
    }
    return result;
  }

  size_t next_input_ = 0, next_output_ = 0, next_setting_ = 0;
};

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

}  // namespace rabitq
