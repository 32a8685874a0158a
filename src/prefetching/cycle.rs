//! The period and cycle of a rule (WCP-CMA), from how many of its pairs had each time gap.

/// Keeps the division by a line that has fallen to zero finite.
const LOWEST_LINE: f64 = 0.1;

/// `counts[x]` pairs were x seconds apart. Returns the period and the cycle, in seconds.
pub fn fit(counts: &[f64]) -> (f64, f64) {
    let counts = &counts[..counts.iter().rposition(|count| *count > 0.0).map_or(0, |last| last + 1)];
    let n = counts.len();
    if n < 2 {
        return (1.0, 1.0);
    }
    let (mean_x, mean_y) = ((n - 1) as f64 / 2.0, counts.iter().sum::<f64>() / n as f64);
    let offsets = (0..n).map(|x| x as f64 - mean_x);
    let slope = offsets.clone().zip(counts).map(|(dx, y)| dx * y).sum::<f64>() / offsets.map(|dx| dx * dx).sum::<f64>();
    let line = |x: usize| mean_y + slope * (x as f64 - mean_x);
    let detrended: Vec<f64> = counts.iter().enumerate().map(|(x, y)| y / line(x).max(LOWEST_LINE)).collect();

    let mismatch = |lag: usize| {
        let difference: f64 = detrended.iter().zip(&detrended[lag..]).map(|(a, b)| (a - b).abs()).sum();
        difference / detrended[..n - lag].iter().sum::<f64>().max(1e-9)
    };
    // Every multiple of the period fits as well as it does, so take the first lag that is nearly the best.
    let best = (1..=n / 2).map(mismatch).fold(f64::INFINITY, f64::min);
    let period = (1..=n / 2).find(|lag| mismatch(*lag) <= best + 0.1).unwrap_or(1);

    // The least-squares polynomial of degree P - 1 in x mod P passes through each phase's mean.
    let wave = |x: usize| {
        let phase = detrended[x % period..].iter().step_by(period);
        phase.clone().sum::<f64>() / phase.count() as f64
    };
    let last_alive = (0..2 * n).rfind(|x| line(*x) * wave(*x) >= 0.5).unwrap_or(n - 1);
    (period as f64, (last_alive + 1).max(period) as f64)
}

#[test]
fn finds_the_period_of_a_fading_wave_and_where_it_dies() {
    let counts: Vec<f64> = (0..40).map(|x| f64::from(60 - x) * [1.0, 3.0, 2.0, 0.5][x as usize % 4]).collect();
    let (period, cycle) = fit(&counts);
    assert_eq!(period, 4.0);
    assert!((55.0..=65.0).contains(&cycle), "{cycle}");
    assert_eq!(fit(&[9.0]), (1.0, 1.0));
}
