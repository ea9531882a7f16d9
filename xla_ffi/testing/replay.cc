// Runs the kernel calls that `pytest --record FOLDER` wrote, on every instruction set of this CPU,
// and compares each with the portable one. Every array gets a heap block of exactly its size, so a
// sanitizer sees any access past it.
//
//   replay FOLDER [EVERY [BACKEND]]
//
// It takes one in EVERY calls of each kernel, and fails unless BACKEND is the one chosen by
// default.
#include <cmath>
#include <cstdio>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <map>
#include <sstream>
#include <string>

#include "runtime/dispatch.h"

namespace rabitq {
namespace {

namespace fs = std::filesystem;
using Bytes = std::vector<char>;

// Float kernels round differently on each instruction set, which breaks some ties another way.
constexpr double kLeastFloatAgreement = 0.9;

struct Recorded {
  std::string kernel;
  Call call;
  std::vector<Bytes> inputs;
  bool integers_only = true;
};

size_t bytes_of(const Array& array) {
  size_t size = size_of(array.type);
  for (int axis = 0; axis < array.rank; ++axis) size *= array.shape[axis];
  return size;
}

Array read_array(std::istream& line) {
  Array array;
  int type = 0, rank = 0;
  line >> type >> rank;
  array.type = rank <= kMaxRank ? static_cast<Type>(type) : Type::other;
  array.rank = std::min(rank, kMaxRank);
  for (int axis = 0; axis < rank; ++axis) line >> array.shape[std::min(axis, kMaxRank - 1)];
  return array;
}

Recorded read_call(const fs::path& folder, std::istream& line) {
  Recorded recorded;
  size_t count = 0;
  std::string word;
  for (line >> recorded.kernel >> count; count > 0; --count) {
    Array& array = recorded.call.inputs.emplace_back(read_array(line));
    line >> word;
    Bytes& bytes = recorded.inputs.emplace_back(fs::file_size(folder / word));
    std::ifstream(folder / word, std::ios::binary).read(bytes.data(), bytes.size());
    array.data = bytes.data();
    recorded.integers_only &= array.type != Type::f32 && array.type != Type::f16;
  }
  for (line >> count; count > 0; --count) recorded.call.outputs.push_back(read_array(line));
  for (line >> count; count > 0; --count) {
    line >> word;
    recorded.call.settings.push_back(std::stod(word));
  }
  require(!line.fail(), "a recorded call is cut short");
  return recorded;
}

// The outputs, or none if the kernel refuses its input.
std::vector<Bytes> run(Recorded& recorded, const std::string& backend) {
  std::vector<Bytes> outputs;
  for (Array& array : recorded.call.outputs)
    array.data = outputs.emplace_back(bytes_of(array)).data();
  set_backend(backend);
  const int kernel = find_kernel(recorded.kernel);
  try {
    run_kernel(kernel, recorded.call);
  } catch (const std::invalid_argument&) {
    return {};
  }
  return outputs;
}

// The share of equal values in the output that agrees least.
double agreement(const Call& call, const std::vector<Bytes>& a, const std::vector<Bytes>& b) {
  if (a.size() != b.size()) return 0;
  double least = 1;
  for (size_t i = 0; i < a.size(); ++i) {
    const size_t width = size_of(call.outputs[i].type), count = a[i].size() / width;
    size_t same = 0;
    for (size_t at = 0; at < a[i].size(); at += width) {
      float x = 0, y = 1;
      if (call.outputs[i].type == Type::f32) {
        std::memcpy(&x, &a[i][at], sizeof x);
        std::memcpy(&y, &b[i][at], sizeof y);
      }
      same += !std::memcmp(&a[i][at], &b[i][at], width) || std::abs(x - y) <= 1e-3 * std::abs(x);
    }
    if (count) least = std::min(least, static_cast<double>(same) / count);
  }
  return least;
}

struct Tally {
  int calls = 0, refused = 0;
  double agreement = 0;
  bool integers_only = true;
};

bool replay(const fs::path& folder, int every) {
  std::map<std::string, int> seen;
  std::map<std::string, Tally> tallies;
  for (const auto& entry : fs::directory_iterator(folder)) {
    if (entry.path().extension() != ".calls") continue;
    std::ifstream file(entry.path());
    for (std::string text; std::getline(file, text);) {
      if (seen[text.substr(0, text.find(' '))]++ % every) continue;
      std::istringstream line(text);
      Recorded recorded = read_call(folder, line);
      const auto expected = run(recorded, "portable");
      const auto backends = supported_backends();
      for (const std::string& backend : backends) {
        if (backend == "portable" && backends.size() > 1) continue;
        Tally& tally = tallies[recorded.kernel + " on " + backend];
        ++tally.calls;
        tally.refused += expected.empty();
        tally.agreement += agreement(recorded.call, expected, run(recorded, backend));
        tally.integers_only &= recorded.integers_only;
      }
    }
  }
  bool passed = !tallies.empty();
  for (const auto& [name, tally] : tallies) {
    const double mean = tally.agreement / tally.calls;
    const bool good =
        tally.refused < tally.calls && mean >= (tally.integers_only ? 1 : kLeastFloatAgreement);
    std::printf("%-30s %5d calls, %4d refused, %8.4f%% as portable%s\n", name.c_str(), tally.calls,
                tally.refused, 100 * mean, good ? "" : "  FAILED");
    passed &= good;
  }
  return passed;
}

}  // namespace
}  // namespace rabitq

int main(int count, char** arguments) try {
  rabitq::require(count > 1, "usage: replay FOLDER [EVERY [BACKEND]]");
  const std::string chosen = rabitq::supported_backends().front();
  std::printf("default backend: %s\n", chosen.c_str());
  if (count > 3 && chosen != arguments[3]) rabitq::fail("expected the backend %s", arguments[3]);
  return !rabitq::replay(arguments[1], count > 2 ? std::max(1, std::stoi(arguments[2])) : 1);
} catch (const std::exception& error) {
  std::fprintf(stderr, "replay: %s\n", error.what());
  return 2;
}
