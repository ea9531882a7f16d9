#include "runtime/dispatch.h"

#include <atomic>
#include <iterator>

#include "runtime/float_mode.h"

namespace rabitq {

using Kernel = void (*)(Call&);

#define RABITQ_KERNEL(name) #name,
constexpr std::string_view kKernelNames[] = {
#include "kernel_list.inc"
};
#undef RABITQ_KERNEL

#if defined(__x86_64__)
#define RABITQ_EACH_ISA(X, name) X(avx512, name) X(avx512bw, name) X(avx2, name) X(portable, name)
#elif defined(__aarch64__)
#define RABITQ_EACH_ISA(X, name) X(neon, name) X(portable, name)
#else
#define RABITQ_EACH_ISA(X, name) X(portable, name)
#endif

#define RABITQ_DECLARE(isa, name) \
  namespace isa {                 \
  void name(Call&);               \
  }
#define RABITQ_KERNEL(name) RABITQ_EACH_ISA(RABITQ_DECLARE, name)
#include "kernel_list.inc"
#undef RABITQ_KERNEL

namespace {

#define RABITQ_NAME(isa, name) #isa,
constexpr std::string_view kBackends[] = {RABITQ_EACH_ISA(RABITQ_NAME, )};
constexpr int kBackendCount = std::size(kBackends);

#define RABITQ_ADDRESS(isa, name) &isa::name,
#define RABITQ_KERNEL(name) {RABITQ_EACH_ISA(RABITQ_ADDRESS, name)},
constexpr Kernel kKernels[][kBackendCount] = {
#include "kernel_list.inc"
};

// Asks for every extension that CMakeLists.txt turns on for the instruction set.
bool supported([[maybe_unused]] std::string_view backend) {
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (backend == "avx2") {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
           __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2") &&
           __builtin_cpu_supports("popcnt");  // Every CPU with FMA has F16C.
  }
  if (backend == "avx512bw") {
    return supported("avx2") && __builtin_cpu_supports("avx512f") &&
           __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl");
  }
  if (backend == "avx512") {
    return supported("avx512bw") && __builtin_cpu_supports("avx512vnni") &&
           __builtin_cpu_supports("avx512vbmi") && __builtin_cpu_supports("avx512vpopcntdq");
  }
#endif
  return true;
}

std::atomic<int> current{[] {
  int backend = 0;
  while (!supported(kBackends[backend])) ++backend;
  return backend;
}()};

}  // namespace

std::vector<std::string> supported_backends() {
  std::vector<std::string> names;
  for (const auto name : kBackends) {
    if (supported(name)) names.emplace_back(name);
  }
  return names;
}

void set_backend(std::string_view name) {
  for (int backend = 0; backend < kBackendCount; ++backend) {
    if (kBackends[backend] == name && supported(name)) {
      current = backend;
      return;
    }
  }
  fail("this CPU cannot run the backend %s", std::string(name).c_str());
}

int find_kernel(std::string_view name) {
  for (size_t kernel = 0; kernel < std::size(kKernelNames); ++kernel) {
    if (kKernelNames[kernel] == name) return static_cast<int>(kernel);
  }
  fail("there is no kernel named %s", std::string(name).c_str());
}

void run_kernel(int kernel, Call& call) {
  const KeepDenormals mode;
  call.start();
  kKernels[kernel][current.load(std::memory_order_relaxed)](call);
  call.finish();
}

}  // namespace rabitq
