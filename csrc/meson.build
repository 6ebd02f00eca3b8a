cc = meson.get_compiler('c')

# The two math flags let sqrt and comparisons vectorize. Neither changes a result.
c_args = cc.get_supported_arguments('-fno-math-errno', '-fno-trapping-math')

kernel_builds = [
  static_library('baseline', 'kernels.c', c_args: c_args + '-DSG_TABLE=sg_baseline', pic: true),
]
vector_args = []
if host_machine.cpu_family() == 'x86_64'
  if cc.get_argument_syntax() == 'msvc'
    avx2_args = ['/arch:AVX2']
    whole_moves = []
  else
    avx2_args = ['-mavx2', '-mfma', '-ffp-contract=fast']
    # GCC would copy a pack in halves of vectors, and the next load of it would stall.
    whole_moves = cc.get_supported_arguments('-mmove-max=256', '-mstore-max=256')
  endif
  kernel_builds += static_library(
    'avx2',
    'kernels.c',
    c_args: c_args + avx2_args + whole_moves + ['-DSG_TABLE=sg_avx2', '-DSG_USE_AVX2'],
    pic: true,
  )
  vector_args = ['-DSG_HAS_AVX2']
  avx512_args = ['-mavx512f', '-mavx512vl', '-mprefer-vector-width=512']
  # The run-time check is a builtin of GCC and clang.
  if cc.get_argument_syntax() == 'gcc' and cc.has_multi_arguments(avx512_args)
    kernel_builds += static_library(
      'avx512',
      'kernels.c',
      c_args: c_args + avx2_args + avx512_args + [
        '-DSG_TABLE=sg_avx512', '-DSG_USE_AVX2', '-DSG_USE_AVX512',
      ],
      pic: true,
    )
    vector_args += '-DSG_HAS_AVX512'
  endif
endif

# From SciPy 1.18 on, the width of LAPACK's integer depends on how SciPy was built.
has_blas_int = run_command(
  py, '-c',
  'import importlib.util, pathlib; here = pathlib.Path(importlib.util.find_spec("scipy").origin); print("blas_int" in (here.parent / "linalg" / "cython_lapack.pxd").read_text())',
  check: true,
).stdout().strip() == 'True'
configure_file(
  input: 'lapack_int.pxi.in',
  output: 'lapack_int.pxi',
  configuration: {
    'IMPORT': has_blas_int ? 'from scipy.linalg.cython_lapack cimport blas_int' : '',
    'TYPE': has_blas_int ? 'blas_int' : 'int',
  },
)

cython_args = [
  '-3',
  '-Xboundscheck=@0@'.format(get_option('boundscheck') ? 'True' : 'False'),
  '-Xwraparound=False',
  '-Xcdivision=True',
  '-Xinitializedcheck=False',
  '-Xauto_pickle=False',
  '--shared=semigee._core._shared',
]

# Cython's memoryview support is compiled once and shared by all the modules.
shared_source = custom_target(
  output: '_shared.c',
  command: meson.get_compiler('cython').cmd_array() + ['-3', '--generate-shared=@OUTPUT@'],
)
py.extension_module('_shared', shared_source, install: true, subdir: 'semigee/_core')

foreach name : [
  'absorb', 'accumulate', 'anderson', 'arena', 'arma', 'autoregression', 'bands', 'batch', 'blocks',
  'categories', 'cholesky', 'coded', 'columns', 'damping', 'family', 'firth', 'folds', 'fredholm',
  'interpolation', 'kernel', 'knots', 'lanes', 'layout', 'left_out', 'leverage', 'likelihood',
  'linalg', 'linear', 'local', 'pairs', 'patterns', 'powers', 'problem', 'products', 'reml', 'scan',
  'scoring', 'small', 'small_penalty', 'small_review', 'smoother', 'solver', 'sorting', 'sparse',
  'splines', 'subgroups', 'subset', 'tails', 'vector', 'whiten', 'windows', 'words', 'working',
]
  py.extension_module(
    name,
    'semigee/_core' / name + '.pyx',
    cython_args: cython_args + [
      '--module-name=semigee._core.' + name,
      '-I' + meson.current_source_dir(),
      '-I' + meson.current_build_dir(),
    ],
    c_args: c_args + vector_args,
    link_with: name == 'vector' ? kernel_builds : [],
    install: true,
    subdir: 'semigee/_core',
  )
endforeach
