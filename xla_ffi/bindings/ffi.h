#pragma once

namespace rabitq {

// The one XLA FFI handler. Its attribute `kernel` names what to run.
void* ffi_handler();

}  // namespace rabitq
