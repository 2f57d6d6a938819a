//! Our metrics as OpenTelemetry's instruments. The scheduler only counts; the export's thread feeds them at each flush.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use opentelemetry::{
    KeyValue,
    metrics::{AsyncInstrument, Histogram, Meter, MeterProvider},
};
use opentelemetry_sdk::{
    Resource,
    error::OTelSdkResult,
    metrics::{
        Aggregation, Instrument, InstrumentKind, ManualReader, Pipeline, SdkMeterProvider, Stream,
        Temporality, data::ResourceMetrics, reader::MetricReader,
    },
};
use parking_lot::Mutex;

use super::{
    metrics::{BOUNDS_MS, Buckets, Data, Label, Metric, Point},
    records,
};

/// Of one metric: more than each measured rule's successes and failures.
const MOST_POINTS: usize = 4096;

pub struct Instruments {
    reader: Reader,
    meter: Meter,
    /// Dropping it would shut the reader down.
    _provider: SdkMeterProvider,
    /// By metric: what its counter or gauge is to observe at the next collection.
    points: HashMap<&'static str, Arc<Mutex<Vec<Point>>>>,
    histograms: HashMap<&'static str, (Histogram<f64>, Vec<Fed>)>,
}

/// The count and the sum of the values that a histogram has been fed for one bucket.
type Fed = (u64, f64);

impl Instruments {
    pub fn new(resource: Resource) -> Self {
        let reader = Reader(Arc::new(ManualReader::builder().build()));
        let view = |instrument: &Instrument| {
            let stream = Stream::builder().with_cardinality_limit(MOST_POINTS);
            // A histogram is fed each bucket's mean, so it cannot know the least and the greatest value.
            let buckets =
                Aggregation::ExplicitBucketHistogram { boundaries: BOUNDS_MS.into(), record_min_max: false };
            let is_histogram = instrument.kind() == InstrumentKind::Histogram;
            if is_histogram { stream.with_aggregation(buckets) } else { stream }.build().ok()
        };
        let provider = SdkMeterProvider::builder()
            .with_resource(resource)
            .with_reader(reader.clone())
            .with_view(view)
            .build();
        let meter = provider.meter_with_scope(records::scope());
        Self { reader, meter, _provider: provider, points: HashMap::new(), histograms: HashMap::new() }
    }

    pub fn collect(&mut self, snapshot: Vec<Metric>) -> ResourceMetrics {
        snapshot.into_iter().for_each(|metric| self.feed(metric));
        let mut collected = ResourceMetrics::default();
        self.reader.collect(&mut collected).expect("the provider is still there");
        collected
    }

    fn feed(&mut self, Metric { name, description, unit, data }: Metric) {
        let (meter, is_counter) = (&self.meter, matches!(data, Data::Counter(_)));
        match data {
            Data::Counter(points) | Data::Gauge(points) => {
                let shared = self.points.entry(name).or_insert_with(|| {
                    let shared = Arc::default();
                    let callback = observer(Arc::clone(&shared));
                    if is_counter {
                        let counter = meter.u64_observable_counter(name).with_callback(callback);
                        counter.with_description(description).with_unit(unit).build();
                    } else {
                        let gauge = meter.u64_observable_gauge(name).with_callback(callback);
                        gauge.with_description(description).with_unit(unit).build();
                    }
                    shared
                });
                *shared.lock() = points;
            }
            Data::Histogram(buckets) => {
                let (histogram, fed) = self.histograms.entry(name).or_insert_with(|| {
                    let histogram =
                        meter.f64_histogram(name).with_description(description).with_unit(unit).build();
                    (histogram, vec![(0, 0.0); buckets.counts.len()])
                });
                catch_up(histogram, fed, &buckets);
            }
        }
    }
}

fn observer(points: Arc<Mutex<Vec<Point>>>) -> impl Fn(&dyn AsyncInstrument<u64>) + Send + Sync {
    let attribute = |(key, label): (&'static str, Label)| match label {
        Label::Flag(flag) => KeyValue::new(key, flag),
        Label::Text(text) => KeyValue::new(key, text),
    };
    move |instrument| {
        for point in points.lock().drain(..) {
            instrument.observe(point.value, &Vec::from_iter(point.attributes.into_iter().map(attribute)));
        }
    }
}

/// The library takes only single values. So each bucket's new ones are recorded as their mean, which keeps the counts
/// and the sum.
fn catch_up(histogram: &Histogram<f64>, fed: &mut [Fed], buckets: &Buckets) {
    for (index, (fed_count, fed_sum)) in fed.iter_mut().enumerate() {
        let new = buckets.counts[index] - *fed_count;
        if new > 0 {
            // The count and the sum were read a moment apart, so their mean may lie outside the bucket.
            let least = index.checked_sub(1).map_or(0.0, |below| BOUNDS_MS[below].next_up());
            let most = BOUNDS_MS.get(index).copied().unwrap_or(f64::MAX);
            let mean = ((buckets.sums[index] - *fed_sum) / new as f64).clamp(least, most);
            (0..new).for_each(|_| histogram.record(mean, &[]));
            *fed_count += new;
            *fed_sum += mean * new as f64;
        }
    }
}

/// A provider owns its reader, so this shares one with it.
#[derive(Clone, Debug)]
struct Reader(Arc<ManualReader>);

impl MetricReader for Reader {
    fn register_pipeline(&self, pipeline: Weak<Pipeline>) {
        self.0.register_pipeline(pipeline);
    }

    fn collect(&self, metrics: &mut ResourceMetrics) -> OTelSdkResult {
        self.0.collect(metrics)
    }

    fn force_flush(&self) -> OTelSdkResult {
        self.0.force_flush()
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.0.shutdown_with_timeout(timeout)
    }

    fn temporality(&self, kind: InstrumentKind) -> Temporality {
        self.0.temporality(kind)
    }
}
