"""Recurrences and fused passes behind one interface. `reference` documents each; arguments go by position.

A kernel draws nothing itself. It is given its random numbers, so that all back ends agree up to rounding.
"""

from . import dispatch as dispatch
from .dispatch import dispatched
from .reference import (
    beliefs,
    curves,
    gaussian,
    interpolation,
    latent,
    mixture,
    moves,
    panels,
    products,
    routines,
    shifts,
    streams,
    subjects,
    tables,
    trades,
    variances,
)

at_visits = dispatched(curves.at_visits)
build_covariance = dispatched(curves.build_covariance)
residual = dispatched(curves.residual)
draw_level = dispatched(curves.draw_level)
split_noise = dispatched(curves.split_noise)
profile_likelihood = dispatched(curves.profile_likelihood)
correlation_likelihood = dispatched(curves.correlation_likelihood)
scale_evidence = dispatched(curves.scale_evidence)
draw_scales = dispatched(curves.draw_scales)
draw_latent = dispatched(latent.draw_latent)

feature_products = dispatched(products.feature_products)
subject_products = dispatched(products.subject_products)
loading_products = dispatched(products.loading_products)
component_products = dispatched(products.component_products)
unpack_products = dispatched(products.unpack_products)
draw_deviations = dispatched(products.draw_deviations)
draw_visits = dispatched(products.draw_visits)
draw_paths = dispatched(products.draw_paths)
draw_subjects = dispatched(subjects.draw_subjects)
subject_gradients = dispatched(subjects.subject_gradients)
trade_paths = dispatched(trades.trade_paths)
draw_routines = dispatched(routines.draw_routines)
draw_gaussian = dispatched(gaussian.draw_gaussian)
overrelax = dispatched(gaussian.overrelax)
condition_cells = dispatched(panels.condition_cells)

advance_belief = dispatched(beliefs.advance_belief)
forecast_features = dispatched(beliefs.forecast_features)
observe_features = dispatched(beliefs.observe_features)

spectrum_variance = dispatched(moves.spectrum_variance)
move_spectra = dispatched(moves.move_spectra)
rotate = dispatched(moves.rotate)
shift_means = dispatched(shifts.shift_means)
shift_features = dispatched(shifts.shift_features)
propose_variances = dispatched(variances.propose_variances)
judge_profiles = dispatched(variances.judge_profiles)
judge_correlations = dispatched(variances.judge_correlations)
draw_population = dispatched(variances.draw_population)
fill_random = dispatched(streams.fill_random)

filter_sides = dispatched(interpolation.filter_sides)
cell_moments = dispatched(interpolation.cell_moments)
cell_means = dispatched(interpolation.cell_means)
draw_prior_path = dispatched(interpolation.draw_prior_path)
mixture_quantiles = dispatched(mixture.mixture_quantiles)
look_up = dispatched(tables.look_up)
interpolate = dispatched(tables.interpolate)
