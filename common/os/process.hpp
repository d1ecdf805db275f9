// Runs other programs, without a shell. Failures throw Error.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "common/os/descriptor.hpp"

namespace vmroam {

struct ProcessOptions {
  int output = -1;        // Standard output goes here; by default it goes nowhere.
  int errors = -1;        // Standard error goes here; by default it goes nowhere.
  int extra = -1;         // This becomes descriptor 3.
  bool detached = false;  // It runs in a session of its own, with / as its folder.
  bool terminal = false;  // It keeps our standard streams.
};

// Starts `command`, whose first word is looked up in PATH. It inherits no other descriptors than `options` give it.
pid_t start_process(const std::vector<std::string>& command, const ProcessOptions& options);
// Waits for a child to end. Returns the exit status, or 128 plus the signal.
int wait_for_process(pid_t pid);

// Runs `command` to its end, and returns its standard output. If it fails, this throws its standard error.
std::string run_process(const std::vector<std::string>& command);

// Returns the path of another vmroam program, which lies beside this one.
std::string sibling_program(const std::string& name);
// Returns whether PATH has an executable of this name.
bool is_on_path(const std::string& program);

// Gives the free pages of this process's heap back to the system.
void release_free_memory();

// A new pipe's two ends.
struct Pipe {
  Pipe();
  // Closes our writing end, and reads until the others have closed theirs.
  std::string read_to_end();

  Descriptor reader;
  Descriptor writer;
};

}  // namespace vmroam
