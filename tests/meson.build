# Built only when asked for: scripts/test and scripts/bench do.
executable('link_relay', 'support/link_relay.cpp', dependencies: common, build_by_default: false)
executable('guest_helper', 'support/browsing/guest_helper.cpp', link_args: '-static', build_by_default: false)
shared_module('trap', 'support/clocks.cpp', 'support/trap.cpp', override_options: ['b_sanitize=none'], cpp_args: '-fno-sanitize=all',
  build_by_default: false)

# Optimising these takes longer than running them.
run_once = ['optimization=0']

test_support = declare_dependency(dependencies: [agent_core, directory_core, sqlite],
  link_with: static_library('test_support',
    files('simulation/fleet.cpp', 'simulation/thread.cpp', 'simulation/world.cpp',
      'support/memory_file_system.cpp', 'support/sqlite_vfs.cpp'),
    dependencies: [common, sqlite], build_by_default: false))

executable('simulate', files('simulation/accidents.cpp', 'simulation/claims.cpp', 'simulation/copies.cpp',
    'simulation/faults.cpp', 'simulation/guest_scenario.cpp', 'simulation/guest_user.cpp', 'simulation/main.cpp',
    'simulation/model_guest.cpp', 'simulation/model_host.cpp', 'simulation/model_hypervisor.cpp',
    'simulation/promises.cpp', 'simulation/scenario.cpp', 'simulation/stamps.cpp', 'simulation/user.cpp',
    'simulation/model_store.cpp', 'simulation/vault_faults.cpp', 'simulation/vault_memory.cpp',
    'simulation/vault_promises.cpp', 'simulation/vault_reader.cpp', 'simulation/vault_scenario.cpp',
    'simulation/vault_user.cpp'),
  dependencies: test_support, build_by_default: false, override_options: cold)

fuzz_targets = declare_dependency(dependencies: [test_support, agent_host], link_with: static_library('fuzz_targets',
  files('fuzz/imported.cpp', 'fuzz/local.cpp', 'fuzz/remote.cpp', 'fuzz/stored.cpp', 'fuzz/vault.cpp'),
  dependencies: [common, json, agent_vault], build_by_default: false, override_options: run_once))
executable('fuzz', 'fuzz/main.cpp', dependencies: fuzz_targets, link_args: '-fsanitize=fuzzer', build_by_default: false)

executable('unit_tests', files('unit/main.cpp', 'unit/accidents_test.cpp', 'unit/ageing_test.cpp',
    'unit/database_test.cpp', 'unit/definitions_test.cpp',
    'unit/fleet_test.cpp', 'unit/fuzz_test.cpp', 'unit/hosts_test.cpp',
    'unit/labels_test.cpp', 'unit/links_test.cpp', 'unit/memory_test.cpp', 'unit/mirror_test.cpp',
    'unit/object_store_test.cpp',
    'unit/maps_test.cpp', 'unit/policies_test.cpp', 'unit/paged_store_test.cpp',
    'unit/readable_point_test.cpp', 'unit/sources_test.cpp', 'unit/store_test.cpp', 'unit/hash_index_test.cpp',
    'unit/takeover_test.cpp', 'unit/upgrades_test.cpp',
    'unit/values_test.cpp', 'unit/vault_contents_test.cpp', 'unit/vault_test.cpp', 'simulation/model_store.cpp'),
  cpp_args: '-DVMROAM_FIXTURES="@0@"'.format(meson.current_source_dir() / 'fixtures'),
  dependencies: fuzz_targets, link_args: '-lrapidcheck', build_by_default: false, override_options: run_once)
