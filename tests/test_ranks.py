"""The same numbers, and the same errors, on any number of ranks."""

import re
from pathlib import Path

import numpy as np
from surveys import assert_close

HERE = Path(__file__).parent
# One test for each way in which ranks work together, or in which one of them can fail alone. Three
# ranks share rows and planes unevenly, and the tests give one of them no objects. Any other test
# that starts no ranks itself can be run in the same way.
ON_RANKS = {
    "mesh/test_against_pmesh.py": [
        "test_painting_equals_pmeshs[shape0-tsc-objects exchanged]",
        "test_painting_equals_pmeshs[shape0-tsc-private meshes]",
        "test_transforms_equal_pmeshs[shape1]",
        "test_shell_sums_equal_pair_sums_by_the_routes_of_large_meshes_too[shape1-in batches]",
        "test_shell_sums_equal_pair_sums_by_the_routes_of_large_meshes_too[shape1-DCT]",
    ],
    "mesh/test_shortcuts.py": ["test_a_series_that_is_short_of_memory_takes_more_passes"],
    "power/test_spheres.py": ["test_a_cache_in_single_precision_serves_mocks_that_reach_further"],
    "catalogs/test_files.py": [
        "test_each_fault_is_named_on_every_rank[cut short]",
        "test_binary_tables_with_vector_columns_and_fewer_rows_than_ranks",
    ],
    "catalogs/test_columns.py": [
        "test_a_bad_value_names_its_catalogue_and_column[power-Position-nan]",
        "test_a_bad_value_names_its_catalogue_and_column[correlation-RA-nan]",
        "test_a_selection_that_leaves_some_ranks_without_randoms[options0]",
    ],
    "catalogs/test_cache.py": [
        "test_a_cache_gives_the_same_result_and_refuses_other_randoms[power]"
    ],
    "catalogs/test_matching.py": ["test_every_rank_holding_the_whole_catalogue"],
    "catalogs/test_overlap.py": ["test_objects_in_both_tracers_have_shot_noise[True]"],
    "power/test_users_objects.py": [
        "test_a_mesh_that_paints_itself_is_measured[options0-FKPCatalog1]"
    ],
    "correlation/test_options.py": ["test_other_modes_go_to_the_parent[options0]"],
    "results/test_saving.py": ["test_a_failed_save_leaves_the_earlier_file_whole[power]"],
    "results/test_plain.py": ["test_combine_on_a_communicator_shares_its_result_and_its_errors"],
    "results/test_edits.py": [
        "test_a_matrix_follows_a_replaced_column_of_regions",
        "test_no_number_of_other_matrices_makes_a_lone_rank_communicate",
    ],
    "test_pair_weights.py": [
        "test_the_power_gains_a_sum_over_pairs[cross]",
        "test_bits_that_cannot_be_right_are_named[no weights]",
    ],
    "correlation/test_jackknife.py": [
        "test_counted_samples_equal_sums_over_pairs[shifted]",
        "test_regions_that_cannot_serve_are_named",
    ],
    "test_theta_cut.py": [
        "test_the_removed_power_is_a_sum_over_pairs[midpoint-exact-cross]",
        "test_a_series_window_keeps_what_is_cut_from_its_empty_bins",
    ],
    "window/test_methods.py": [
        "test_a_loaded_result_needs_its_own_randoms_and_any_ranks_agree[power-edges0-as_catalog]"
    ],
    "window/test_largest_scales.py": [
        "test_bad_constraints_and_regions_are_refused",
        "test_the_helper_and_new_amplitudes_on_one_rank",
    ],
    "window/test_shared_regions.py": [
        "test_shared_redshifts_are_noticed_and_their_matrices_go_through_every_step"
    ],
    "results/test_stacks.py": ["test_any_ranks_give_one_covariance_and_other_ranks_are_refused"],
    "covariance/test_uses.py": ["test_any_number_of_ranks_gives_the_same_fit_and_matrix"],
}


def test_one_to_four_ranks_and_sub_communicators_give_the_same_numbers(mpirun, tmp_path):
    mpirun(4, "-m", "mpi4py", HERE / "every_estimator.py", tmp_path / "numbers.npz", cwd=HERE)
    numbers = np.load(tmp_path / "numbers.npz")
    names = [name[2:] for name in numbers if name.startswith("1/")]
    assert len({name.split("/")[0] for name in names}) == 15
    for name in names:
        expected = numbers[f"1/{name}"]
        # The order of the sums changes the rounding, which cancellation multiplies by
        # (depth / separation)^l. Above l = 5 that shows in the window, whose unit is window_0 = 1.
        # It stays far inside kernel_error.
        high = re.search(r"window_[6-8]$", name)
        tolerance, scale = (1e-5, 1) if high else (1e-7, np.nanmax(abs(expected)) or 1)
        for size in (2, 3, 4):
            assert_close(numbers[f"{size}/{name}"], expected, tolerance, scale)


def test_each_collective_path_on_three_ranks(mpirun):
    tests = [f"tests/{file}::{name}" for file, names in ON_RANKS.items() for name in names]
    options = ["-xq", "--color=no", "-p", "no:cacheprovider", "--durations=8"]
    output = mpirun(3, "-m", "mpi4py", "-m", "pytest", *options, *tests, cwd=HERE.parent)
    print(output)
    assert output.count(f"{len(tests)} passed") == 3
