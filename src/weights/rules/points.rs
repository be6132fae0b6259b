//! Nearest neighbours and distance bands, with a k-d tree.
//!
//! Units at one place share a node of the tree, so any number of duplicates costs nothing extra. Longitude and
//! latitude become points on a sphere, where the straight line through it grows with the great circle.

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};

use kiddo::{ImmutableKdTree, SquaredEuclidean};
use rayon::prelude::*;

use super::{Made, Rule, check_links};
use crate::error::{Result, counted, fail};
use crate::ids::Ids;
use crate::shapes::Place;
use crate::threads;
use crate::weights::decay::Decay;
use crate::weights::matrix::Rows;

/// The mean radius of the Earth, in km.
const RADIUS: f64 = 6371.0088;
/// Squared distances this close, relatively, are equal: coordinates on a lattice carry rounding errors.
const TIE: f64 = 1e-7;
const CHUNK: usize = 1024;

pub(super) fn build(ids: &Ids, places: &[Place], rule: Rule, name: &str, lonlat: bool) -> Result<Made> {
    if !lonlat {
        return Sites::new(ids, places, places.to_vec()).links(rule, name, |distance| distance, |chord| chord);
    }
    let on_sphere = |&[lon, lat]: &Place| {
        let (sin_lon, cos_lon) = lon.rem_euclid(360.0).to_radians().sin_cos();
        let (sin_lat, cos_lat) = lat.to_radians().sin_cos();
        let from_axis = if lat.abs() == 90.0 { 0.0 } else { cos_lat };
        [from_axis * cos_lon, from_axis * sin_lon, sin_lat].map(|value| RADIUS * value + 0.0)
    };
    let wrapped: Vec<Place> =
        places.iter().map(|&[lon, lat]| [if lat.abs() == 90.0 { 0.0 } else { lon.rem_euclid(360.0) }, lat]).collect();
    let chord = |distance: f64| 2.0 * RADIUS * (0.5 * distance / RADIUS).min(std::f64::consts::FRAC_PI_2).sin();
    Sites::new(ids, &wrapped, places.par_iter().map(on_sphere).collect())
        .links(rule, name, chord, |chord| 2.0 * RADIUS * (0.5 * chord / RADIUS).min(1.0).asin())
}

/// The distinct places, along a curve that keeps neighbours together.
struct Sites<'a, const AXES: usize> {
    ids: &'a Ids,
    points: Vec<[f64; AXES]>,
    /// The units, site after site, and by id within a site.
    units: Vec<u32>,
    starts: Vec<u32>,
}

/// Interleaves the bits of two numbers.
fn z_order(cell: [u32; 2]) -> u64 {
    let steps = [
        (16, 0x0000_ffff_0000_ffff),
        (8, 0x00ff_00ff_00ff_00ff),
        (4, 0x0f0f_0f0f_0f0f_0f0f),
        (2, 0x3333_3333_3333_3333),
        (1, 0x5555_5555_5555_5555),
    ];
    let [x, y] =
        cell.map(|value| steps.iter().fold(u64::from(value), |bits, (shift, mask)| (bits | bits << shift) & mask));
    x << 1 | y
}

impl<'a, const AXES: usize> Sites<'a, AXES> {
    fn new(ids: &'a Ids, places: &[Place], points: Vec<[f64; AXES]>) -> Self {
        let [low, high] = [f64::min, f64::max]
            .map(|pick| places.iter().fold(places[0], |end, place| [pick(end[0], place[0]), pick(end[1], place[1])]));
        let scale = f64::from(u32::MAX) / (high[0] - low[0]).max(high[1] - low[1]);
        let code = |place: &Place| z_order([0, 1].map(|axis| ((place[axis] - low[axis]) * scale) as u32));
        let mut order: Vec<(u64, u32)> = places.par_iter().map(code).zip(0..places.len() as u32).collect();
        let exactly = |unit: u32| (points[unit as usize].map(f64::to_bits), ids.get(unit as usize));
        order.par_sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| exactly(a.1).cmp(&exactly(b.1))));
        let units: Vec<u32> = order.into_iter().map(|entry| entry.1).collect();
        let mut points: Vec<[f64; AXES]> = units.par_iter().map(|&unit| points[unit as usize]).collect();
        let starts = (0..=units.len())
            .filter(|&at| at == 0 || at == units.len() || points[at] != points[at - 1])
            .map(|at| at as u32)
            .collect();
        points.dedup();
        Self { ids, points, units, starts }
    }

    fn members(&self, site: usize) -> &[u32] {
        &self.units[self.starts[site] as usize..self.starts[site + 1] as usize]
    }

    /// `chord` turns a distance into the length of a straight line, and `arc` turns it back.
    fn links(
        &self,
        rule: Rule,
        name: &str,
        chord: impl Fn(f64) -> f64,
        arc: impl Fn(f64) -> f64 + Sync,
    ) -> Result<Made> {
        let Ok(tree) = ImmutableKdTree::<f64, AXES>::new_from_slice_parallel(&self.points) else {
            fail!(Input, "the coordinates cannot be indexed")
        };
        let within = |site: usize, squared: f64| {
            let found = tree.query(&self.points[site]).within::<SquaredEuclidean<f64>>(squared).execute();
            found.into_iter().map(|near| (near.item as usize, near.distance)).collect::<Vec<_>>()
        };
        let size = self.units.len();
        let ties = AtomicUsize::new(0);
        let mut rows = match rule {
            Rule::Nearest(count) if count >= size => {
                fail!(Input, "{name} needs more than {count} units, and the data have {size}")
            }
            Rule::Nearest(count) => {
                check_links(name, size as f64 * count as f64)?;
                let wanted = NonZero::<usize>::MIN.saturating_add((count + 1).min(self.points.len() - 1));
                self.gather(name, |site, links| {
                    let found = tree.query(&self.points[site]).nearest_n::<SquaredEuclidean<f64>>(wanted).execute();
                    let near: Vec<(usize, f64)> =
                        found.into_iter().map(|near| (near.item as usize, near.distance)).collect();
                    ties.fetch_add(
                        self.nearest(site, count, near, |squared| within(site, squared), links),
                        Ordering::Relaxed,
                    );
                })?
            }
            _ => {
                let (distance, decay) =
                    if let Rule::Band { distance, decay } = rule { (distance, decay) } else { (0.0, Decay::Flat) };
                let reach = chord(distance).min(1e150).powi(2) * (1.0 + 1e-12);
                let site_of = |at: usize| self.starts.partition_point(|&start| start as usize <= at) - 1;
                let sample: Vec<usize> = (0..size)
                    .step_by(size.div_ceil(32))
                    .map(|at| within(site_of(at), reach).iter().map(|near| self.members(near.0).len()).sum())
                    .collect();
                check_links(name, sample.iter().sum::<usize>() as f64 / sample.len() as f64 * size as f64)?;
                self.gather(name, |site, links| {
                    let near = within(site, reach);
                    for &unit in self.members(site) {
                        let weighed = near.iter().map(|&(other, squared)| (other, decay.weight(arc(squared.sqrt()))));
                        links.add(
                            weighed
                                .flat_map(|(other, weight)| {
                                    self.members(other).iter().map(move |&member| (member, weight))
                                })
                                .filter(|link| link.0 != unit),
                        );
                    }
                })?
            }
        };
        let mut notes = Vec::new();
        if self.points.len() < size {
            let sharing = (0..self.points.len()).map(|site| self.members(site).len()).filter(|&count| count > 1).sum();
            let inverse = matches!(rule, Rule::Band { decay: Decay::Inverse { .. }, .. });
            let weight = if inverse { ", with the weight of the closest pair that is apart" } else { "" };
            notes.push(format!(
                "{} share their place with another; they are neighbours at distance 0{weight}",
                counted(sharing, "unit")
            ));
            let heaviest =
                rows.values.iter().copied().filter(|weight| weight.is_finite()).reduce(f64::max).unwrap_or(1.0);
            rows.values.iter_mut().for_each(|weight| *weight = weight.min(heaviest));
        }
        let tied = ties.into_inner();
        notes.extend((tied > 0).then(|| {
            format!(
                "{} had a tie for the last neighbour; the smaller id wins, or the earlier row without --id",
                counted(tied, "unit")
            )
        }));
        Ok(Made { rows, notes })
    }

    /// Adds the links of the units at one site, given its `count + 2` nearest sites. Returns how many had a tie.
    fn nearest(
        &self,
        site: usize,
        count: usize,
        mut near: Vec<(usize, f64)>,
        within: impl Fn(f64) -> Vec<(usize, f64)>,
        links: &mut Lists,
    ) -> usize {
        let mut reached = 0;
        let enough = |&&(other, _): &&(usize, f64)| {
            reached += self.members(other).len();
            reached > count
        };
        let last = near.iter().find(enough).map_or(0.0, |near| near.1);
        let closer = last * (1.0 - TIE);
        let farther = last * (1.0 + TIE);
        if near.last().is_some_and(|near| near.1 <= farther) && last > 0.0 {
            near = within(farther * (1.0 + 1e-12));
        }
        let members = |near: &(usize, f64)| self.members(near.0).iter().copied().take(count + 2);
        let mut chosen: Vec<u32> = near.iter().filter(|near| near.1 < closer).flat_map(members).collect();
        let sure = chosen.len();
        chosen.extend(near.iter().filter(|near| (closer..=farther).contains(&near.1)).flat_map(members));
        chosen[sure..].sort_by_key(|&unit| self.ids.get(unit as usize));
        for &unit in self.members(site) {
            links.add(chosen.iter().filter(|&&other| other != unit).take(count).map(|&other| (other, 1.0)));
        }
        if chosen.len() > count + 1 { self.members(site).len() } else { 0 }
    }

    /// Runs `of_site`, which adds one list for each unit there, in parallel along the curve.
    fn gather(&self, name: &str, of_site: impl Fn(usize, &mut Lists) + Sync) -> Result<Rows> {
        let total = AtomicUsize::new(0);
        let of_chunk = |chunk: usize| {
            let mut lists = Lists::default();
            for site in chunk * CHUNK..self.points.len().min((chunk + 1) * CHUNK) {
                of_site(site, &mut lists);
                check_links(name, (total.load(Ordering::Relaxed) + lists.links.len()) as f64)?;
            }
            total.fetch_add(lists.links.len(), Ordering::Relaxed);
            Ok(lists)
        };
        let chunks = threads::try_map(0..self.points.len().div_ceil(CHUNK), of_chunk)?;
        let mut of_unit: Vec<&[(u32, f64)]> = vec![&[]; self.units.len()];
        let lists = chunks.iter().flat_map(|chunk| {
            [&0].into_iter().chain(&chunk.ends).zip(&chunk.ends).map(|(&start, &end)| &chunk.links[start..end])
        });
        self.units.iter().zip(lists).for_each(|(&unit, list)| of_unit[unit as usize] = list);
        Ok(Rows::from_lists(&of_unit))
    }
}

#[derive(Default)]
struct Lists {
    links: Vec<(u32, f64)>,
    ends: Vec<usize>,
}

impl Lists {
    fn add(&mut self, links: impl Iterator<Item = (u32, f64)>) {
        self.links.extend(links);
        self.ends.push(self.links.len());
    }
}
