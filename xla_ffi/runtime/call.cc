#include "runtime/call.h"

#include <cstdarg>
#include <cstdio>
#include <string>

namespace rabitq {
namespace {

std::string describe(Type type, const int64_t* shape, size_t rank) {
  static const char* const kNames[] = {"uint8", "int8",    "uint16",  "int16", "uint32",
                                       "int32", "float16", "float32", "array"};
  std::string text = std::string(kNames[static_cast<int>(type)]) + "[";
  for (size_t axis = 0; axis < rank; ++axis) {
    text += (axis ? ", " : "") + (shape[axis] == kAny ? "any" : std::to_string(shape[axis]));
  }
  return text + "]";
}

}  // namespace

void fail(const char* format, ...) {
  char message[512];
  va_list arguments;
  va_start(arguments, format);
  std::vsnprintf(message, sizeof message, format, arguments);
  va_end(arguments);
  throw std::invalid_argument(message);
}

const Array& Call::checked(const std::vector<Array>& arrays, size_t position, const char* name,
                           Type type, Shape shape) {
  if (position >= arrays.size()) fail("the array %s is missing", name);
  const Array& array = arrays[position];
  bool fits = array.type != Type::other && (type == Type::other || type == array.type) &&
              static_cast<size_t>(array.rank) == shape.size();
  for (size_t axis = 0; fits && axis < shape.size(); ++axis) {
    fits = shape.begin()[axis] == kAny || shape.begin()[axis] == array.shape[axis];
  }
  if (!fits) {
    fail("%s must be %s, but is %s", name, describe(type, shape.begin(), shape.size()).c_str(),
         describe(array.type, array.shape, array.rank).c_str());
  }
  if (reinterpret_cast<uintptr_t>(array.data) & (size_of(array.type) - 1)) {
    fail("%s is not aligned in memory; pass a copy of it", name);
  }
  return array;
}

double Call::real(const char* name, double low, double high) {
  if (next_setting_ >= settings.size()) fail("the setting %s is missing", name);
  const double value = settings[next_setting_++];
  if (!(value >= low && value <= high)) {
    fail("%s must be from %g to %g, but is %g", name, low, high, value);
  }
  return value;
}

}  // namespace rabitq
