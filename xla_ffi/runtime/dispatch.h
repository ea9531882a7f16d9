// Finds a kernel by name, for the instruction set in use.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "runtime/call.h"

namespace rabitq {

// The instruction sets that this CPU can run, fastest first. The first is in use at the start.
std::vector<std::string> supported_backends();
void set_backend(std::string_view name);

int find_kernel(std::string_view name);
void run_kernel(int kernel, Call& call);

}  // namespace rabitq
