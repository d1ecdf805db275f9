// Other programs, started without a shell.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "common/os/descriptor.hpp"

namespace vmroam {

struct ProcessOptions {
  int output = -1;  // where standard output goes; by default nowhere
  int errors = -1;
  int extra = -1;         // becomes descriptor 3
  bool detached = false;  // in a session of its own, with / as its folder
  bool terminal = false;  // keeps our standard streams
};

pid_t start_process(const std::vector<std::string>& command, const ProcessOptions& options);
// Returns the exit status, or 128 plus the signal.
int wait_for_process(pid_t pid);

// Returns its standard output. If it fails, throws its standard error.
std::string run_process(const std::vector<std::string>& command);

// The path of another vmroam program, which lies beside this one.
std::string sibling_program(const std::string& name);
bool is_on_path(const std::string& program);

struct Pipe {
  Pipe();
  // Closes our writing end, and reads until the others have closed theirs.
  std::string read_to_end();

  Descriptor reader;
  Descriptor writer;
};

}  // namespace vmroam
