// The commands of the control socket. Each returns what `vmctl --json` prints, or throws. server.cpp gives them their
// names, and docs/commands.md says what each does.
#pragma once

#include "agent/control/call.hpp"

namespace vmroam::commands {

// fleet_commands.cpp
// The first five are steps of `up`, `config set`, `join --again` and `directory found`, which vmctl runs itself.
Json hello(Call& call);
Json prepare_config(Call& call);
Json reload(Call& call);
Json prepare_rejoin(Call& call);
Json adopt_directory(Call& call);
Json invite(Call& call);
Json peers(Call& call);
Json peer_set(Call& call);
Json peer_remove(Call& call);

// vault_commands.cpp
Json vault_add(Call& call);
Json vault_list(Call& call);
Json vault_set(Call& call);
Json vault_check(Call& call);
Json vault_collect(Call& call);
Json vault_forget(Call& call);
Json vault_remove(Call& call);
// This one is a step of `join --vault`.
Json vault_join(Call& call);

// down.cpp
Json down(Call& call);

// doctor.cpp
Json doctor(Call& call);

// create_commands.cpp
Json create(Call& call);
Json clone(Call& call);

// import_command.cpp
Json import_vm(Call& call);

// export_commands.cpp
Json export_vm(Call& call);

// verify.cpp
Json verify(Call& call);

// history_commands.cpp
Json snapshot_create(Call& call);
Json snapshot_list(Call& call);
Json snapshot_restore(Call& call);
Json snapshot_delete(Call& call);
Json branch_list(Call& call);
Json branch_adopt(Call& call);
Json branch_delete(Call& call);

// guest_commands.cpp
Json resume(Call& call);
Json suspend(Call& call);
Json stop(Call& call);
// libvirt's hook sends this one, before a listed domain starts.
Json hook(Call& call);

// hardware_commands.cpp
// `vmctl edit` asks for this one first.
Json definition(Call& call);
Json edit(Call& call);
Json rename(Call& call);
// The part of `set` that is about memory, processors and the CD.
void set_hardware(Call& call, VmId vm, Json& result);

// disk_commands.cpp
Json disk_list(Call& call);
Json disk_add(Call& call);
Json disk_remove(Call& call);

// vm_commands.cpp
Json attach(Call& call);
Json detach(Call& call);
Json sync(Call& call);
Json offline(Call& call);
Json online(Call& call);
Json set(Call& call);

// delete_commands.cpp
Json delete_vm(Call& call);
Json undelete(Call& call);

// status_commands.cpp
Json list(Call& call);
Json status(Call& call);

// blocks.cpp
Json blocks(Call& call);

}  // namespace vmroam::commands
