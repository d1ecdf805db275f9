directory_core = declare_dependency(dependencies: common, link_with: static_library('directory_core',
  files('block_maps.cpp', 'directory.cpp', 'invitations.cpp', 'map_file.cpp'), dependencies: common))
directory_main = files('main.cpp')
