project('vmroam', 'cpp', version: '0.3.0', license: 'MIT', meson_version: '>=1.0',
  default_options: ['cpp_std=c++20', 'buildtype=release', 'optimization=2', 'prefix=/usr',
    'warning_level=2', 'werror=true',
    # Parsing library headers is most of the compiler's and clang-tidy's work. -Dunity=off suits small edits better.
    'unity=on', 'unity_size=12'])

cpp = meson.get_compiler('cpp')
add_project_arguments('-DVMROAM_VERSION="@0@"'.format(meson.project_version()), '-Wshadow', '-Wnon-virtual-dtor',
  '-D_GLIBCXX_ASSERTIONS', language: 'cpp')
add_project_arguments(cpp.get_supported_arguments('-Wthread-safety'), language: 'cpp')
# GCC 12 finds overlaps that are not there inside std::string and std::vector.
if cpp.get_id() == 'gcc'
  add_project_arguments('-Wno-restrict', '-Wno-maybe-uninitialized', language: 'cpp')
  # It takes each source in a unity file for a header.
  add_project_arguments('-Wno-subobject-linkage', language: 'cpp')
endif

# Optimising instrumented code takes minutes a file, so it is left to the code that the sanitizers' runs spend time in.
cold = get_option('b_sanitize') == 'none' ? [] : ['optimization=0']

root = include_directories('.')
threads = dependency('threads')
fmt = dependency('fmt')
json = dependency('nlohmann_json')
protobuf = dependency('protobuf-lite')
sqlite = dependency('sqlite3')
pugixml = dependency('pugixml')
systemd = dependency('libsystemd')
libnbd = dependency('libnbd')
protoc = find_program('protoc')

custom_target('check-includes', command: files('scripts/check-includes'), output: 'includes.checked', capture: true,
  build_always_stale: true, build_by_default: true)

subdir('common')
subdir('policies')
subdir('agent')
subdir('directory-server')
subdir('vmctl')
subdir('qemu-hooks')
subdir('bin')
subdir('packaging')
if get_option('tests')
  subdir('tests')
endif
