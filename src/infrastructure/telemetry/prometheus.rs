//! The metrics in Prometheus's text format. Names follow OpenTelemetry's mapping: dots become
//! underscores, and a counter ends in `_total`. The histograms' names hold their unit already.

use std::fmt::{self, Display};

use super::metrics::{Buckets, Data, Label, Metric, Point};

pub struct Prometheus(pub Vec<Metric>);

impl Display for Prometheus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Metric { name, description, data, .. } in &self.0 {
            let (kind, suffix) = match data {
                Data::Counter(_) => ("counter", "_total"),
                Data::Gauge(_) => ("gauge", ""),
                Data::Histogram(_) => ("histogram", ""),
            };
            let name = name.replace('.', "_") + suffix;
            writeln!(f, "# HELP {name} {description}\n# TYPE {name} {kind}")?;
            match data {
                Data::Counter(points) | Data::Gauge(points) => {
                    points.iter().try_for_each(|point| write_point(f, &name, point))?;
                }
                Data::Histogram(buckets) => write_histogram(f, &name, buckets)?,
            }
        }
        Ok(())
    }
}

fn write_point(f: &mut fmt::Formatter<'_>, name: &str, Point { attributes, value }: &Point) -> fmt::Result {
    f.write_str(name)?;
    for (index, (key, label)) in attributes.iter().enumerate() {
        let label = match label {
            Label::Flag(flag) => flag.to_string(),
            Label::Text(text) => text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n"),
        };
        write!(f, "{}{}=\"{label}\"", if index == 0 { '{' } else { ',' }, key.replace('.', "_"))?;
    }
    writeln!(f, "{} {value}", if attributes.is_empty() { "" } else { "}" })
}

fn write_histogram(f: &mut fmt::Formatter<'_>, name: &str, buckets: &Buckets) -> fmt::Result {
    let mut total = 0;
    for (bound, count) in
        buckets.bounds.iter().map(f64::to_string).chain(["+Inf".into()]).zip(&buckets.counts)
    {
        total += count;
        writeln!(f, "{name}_bucket{{le=\"{bound}\"}} {total}")?;
    }
    writeln!(f, "{name}_sum {}\n{name}_count {total}", buckets.sums.iter().sum::<f64>())
}
