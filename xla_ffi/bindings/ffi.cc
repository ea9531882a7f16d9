#include "bindings/ffi.h"

#include <algorithm>
#include <cstring>
#include <string_view>

#include "runtime/dispatch.h"
#include "xla/ffi/api/ffi.h"

namespace rabitq {
namespace {

namespace ffi = xla::ffi;

Type type_of(ffi::DataType type) {
  switch (type) {
    case ffi::U8:
      return Type::u8;
    case ffi::S8:
      return Type::i8;
    case ffi::U16:
      return Type::u16;
    case ffi::S16:
      return Type::i16;
    case ffi::U32:
      return Type::u32;
    case ffi::S32:
      return Type::i32;
    case ffi::F16:
      return Type::f16;
    case ffi::F32:
      return Type::f32;
    default:
      return Type::other;
  }
}

Array array_of(const ffi::AnyBuffer& buffer) {
  const auto shape = buffer.dimensions();
  require(shape.size() <= kMaxRank, "an array has too many axes");
  Array array{
      buffer.untyped_data(), type_of(buffer.element_type()), static_cast<int>(shape.size()), {}};
  std::copy(shape.begin(), shape.end(), array.shape);
  return array;
}

// The words of a text, each of which is followed by a space.
std::vector<std::string> words_of(std::string_view text) {
  std::vector<std::string> words;
  for (size_t end; (end = text.find(' ')) != text.npos; text.remove_prefix(end + 1)) {
    words.emplace_back(text.substr(0, end));
  }
  return words;
}

// `settings` has a word for each of `numbers`: NAME, or NAME=WORD where the number means nothing.
Signature signature_of(std::string_view inputs, std::string_view outputs, std::string_view settings,
                       ffi::Span<const double> numbers) {
  Signature signature{words_of(inputs), words_of(outputs), words_of(settings), {}};
  require(signature.setting_names.size() <= numbers.size(), "each setting needs a number");
  for (std::string& name : signature.setting_names) {
    const size_t sign = std::min(name.find('='), name.size());
    const std::string word = sign < name.size() ? name.substr(sign + 1) : "";
    signature.settings.push_back({numbers[signature.settings.size()], word});
    name.resize(sign);
  }
  return signature;
}

// In place of an error. As an int32 these bytes are about -2^28, which stays negative in a sum with
// the work of other kernels.
ffi::Error mark_failed(ffi::RemainingRets results) {
  for (size_t i = 0; i < results.size(); ++i) {
    const ffi::AnyBuffer buffer = *results.get<ffi::AnyBuffer>(i).value();
    if (buffer.size_bytes()) std::memset(buffer.untyped_data(), 0xf0, buffer.size_bytes());
  }
  return ffi::Error::Success();
}

ffi::Error handle(ffi::RemainingArgs arguments, ffi::RemainingRets results, std::string_view name,
                  std::string_view inputs, std::string_view outputs, std::string_view settings,
                  ffi::Span<const double> numbers, bool holds_error) try {
  const Signature signature = signature_of(inputs, outputs, settings, numbers);
  Call call(signature);
  call.on_host = false;
  for (size_t i = 0; i < arguments.size(); ++i) {
    call.inputs.push_back(array_of(arguments.get<ffi::AnyBuffer>(i).value()));
  }
  for (size_t i = 0; i < results.size(); ++i) {
    call.outputs.push_back(array_of(*results.get<ffi::AnyBuffer>(i).value()));
  }
  run_kernel(find_kernel(name), call);
  return ffi::Error::Success();
} catch (const std::invalid_argument& error) {
  return holds_error ? mark_failed(results) : ffi::Error::InvalidArgument(error.what());
} catch (const std::exception& error) {
  return holds_error ? mark_failed(results) : ffi::Error::Internal(error.what());
}

XLA_FFI_DEFINE_HANDLER(kHandler, handle,
                       ffi::Ffi::Bind()
                           .RemainingArgs()
                           .RemainingRets()
                           .Attr<std::string_view>("kernel")
                           .Attr<std::string_view>("inputs")
                           .Attr<std::string_view>("outputs")
                           .Attr<std::string_view>("settings")
                           .Attr<ffi::Span<const double>>("numbers")
                           .Attr<bool>("holds_error"));

}  // namespace

void* ffi_handler() { return reinterpret_cast<void*>(kHandler); }

}  // namespace rabitq
