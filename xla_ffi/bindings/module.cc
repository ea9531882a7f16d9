// rabitq_jax._native: the FFI handler, and a direct entry to the same kernels for NumPy arrays. A
// jitted call costs more before any work than a whole search of one query.
#include <nanobind/nanobind.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/string_view.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <thread>

#include "bindings/ffi.h"
#include "runtime/dispatch.h"
#include "runtime/threads.h"

namespace nb = nanobind;

namespace rabitq {
namespace {

Type type_of(const Py_buffer& buffer) {
  static constexpr std::string_view kFormats = "BbHhIief";  // In the order of Type.
  const char* format = buffer.format ? buffer.format : "B";
  if (*format == '=' || *format == '<') ++format;
  const size_t position = kFormats.find(*format);
  return position == kFormats.npos ? Type::other : static_cast<Type>(position);
}

// Keeps the memory of a tuple of arrays in place.
class Buffers {
 public:
  Buffers(const nb::tuple& arrays, bool writable) : Buffers() {
    buffers_.reserve(arrays.size());
    const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (writable ? PyBUF_WRITABLE : 0);
    for (const nb::handle array : arrays) {
      if (PyObject_GetBuffer(array.ptr(), &buffers_.emplace_back(), flags) != 0) {
        buffers_.pop_back();
        throw nb::python_error();
      }
      require(buffers_.back().ndim <= kMaxRank, "an array has too many axes");
    }
  }
  Buffers(const Buffers&) = delete;
  ~Buffers() {
    for (Py_buffer& buffer : buffers_) PyBuffer_Release(&buffer);
  }

  size_t size() const { return buffers_.size(); }

  void append_to(std::vector<Array>& arrays) const {
    for (const Py_buffer& buffer : buffers_) {
      Array& array = arrays.emplace_back(Array{buffer.buf, type_of(buffer), buffer.ndim, {}});
      std::copy_n(buffer.shape, buffer.ndim, array.shape);
    }
  }

 private:
  Buffers() = default;  // Delegating to this runs the destructor if the constructor throws.
  std::vector<Py_buffer> buffers_;
};

void run(std::string_view name, const nb::tuple& per_row, const Buffers& shared,
         const nb::tuple& results, const nb::tuple& settings, nb::handle progress) {
  const Buffers inputs(per_row, false), outputs(results, true);
  Call call;
  call.inputs.reserve(inputs.size() + shared.size());
  call.outputs.reserve(outputs.size());
  call.settings.reserve(settings.size());
  inputs.append_to(call.inputs);
  shared.append_to(call.inputs);
  outputs.append_to(call.outputs);
  for (const nb::handle setting : settings) call.settings.push_back(nb::cast<double>(setting));
  call.on_progress = [progress, caller = std::this_thread::get_id()](int64_t done) {
    if (std::this_thread::get_id() != caller) return;
    nb::gil_scoped_acquire hold;
    if (PyErr_CheckSignals() != 0) throw nb::python_error();
    if (!progress.is_none()) progress(done);
  };
  const int kernel = find_kernel(name);
  nb::gil_scoped_release release;
  run_kernel(kernel, call);
}

}  // namespace
}  // namespace rabitq

NB_MODULE(_native, module) {
  using namespace rabitq;
  nb::set_leak_warnings(false);  // JAX's caches hold indexes until after the module is gone.
  nb::class_<Buffers>(module, "Buffers").def(nb::init<const nb::tuple&, bool>());
  module.def("run", &run, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().none());
  module.def("ffi_handler", [] { return nb::capsule(ffi_handler()); });
  module.def("supported_backends", &supported_backends);
  module.def("set_backend", &set_backend);
  module.def("thread_count", &thread_count);
}
