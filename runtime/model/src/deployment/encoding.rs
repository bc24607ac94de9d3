//! Deployments as they are stored and sent.
//!
//! Their binary layouts are released, and lie within other types, so they can take no further field. The options of
//! format 2 therefore go into `zone`, behind a byte that no zone has. Without them, the bytes are those of format 1.

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const MARK: char = '\0';

/// The zone, `ordered` and `split_at`.
type Options = (Option<String>, bool, u64);

fn pack(options: Options) -> Option<String> {
    match options {
        (zone, false, 0) if zone.as_ref().is_none_or(|zone| !zone.starts_with(MARK)) => zone,
        options => Some(format!("{MARK}{}", serde_json::json!(options))),
    }
}

fn unpack<E: de::Error>(zone: Option<String>) -> Result<Options, E> {
    match zone.as_ref().and_then(|zone| zone.strip_prefix(MARK)) {
        Some(packed) => serde_json::from_str(packed).map_err(E::custom),
        None => Ok((zone, false, 0)),
    }
}

#[derive(Serialize, Deserialize)]
struct Deployment {
    name: String,
    actor: String,
    replicas: u32,
    shards: u32,
    zone: Option<String>,
    wasm: bool,
}

#[derive(Serialize, Deserialize)]
struct ModuleDeployment {
    name: String,
    module: Bytes,
    replicas: Option<u32>,
    shards: Option<u32>,
    zone: Option<String>,
    interrupt: bool,
    allow_fork: bool,
}

/// In JSON, the options are fields like the others.
#[derive(Serialize, Deserialize)]
struct Readable<T> {
    #[serde(flatten)]
    released: T,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    ordered: bool,
    #[serde(default, skip_serializing_if = "is_zero")]
    split_at: u64,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

macro_rules! encode_as_released {
    ($name:ident: $($field:ident),+) => {
        impl Serialize for super::$name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let Self { $($field,)+ zone, ordered, split_at } = self.clone();
                if serializer.is_human_readable() {
                    return Readable { released: $name { $($field,)+ zone }, ordered, split_at }.serialize(serializer);
                }
                $name { $($field,)+ zone: pack((zone, ordered, split_at)) }.serialize(serializer)
            }
        }

        impl<'a> Deserialize<'a> for super::$name {
            fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
                if deserializer.is_human_readable() {
                    let Readable { released: $name { $($field,)+ zone }, ordered, split_at } =
                        Readable::deserialize(deserializer)?;
                    return Ok(Self { $($field,)+ zone, ordered, split_at });
                }
                let $name { $($field,)+ zone } = $name::deserialize(deserializer)?;
                unpack(zone).map(|(zone, ordered, split_at)| Self { $($field,)+ zone, ordered, split_at })
            }
        }
    };
}

encode_as_released!(Deployment: name, actor, replicas, shards, wasm);
encode_as_released!(ModuleDeployment: name, module, replicas, shards, interrupt, allow_fork);

#[cfg(test)]
mod tests {
    use momonga_base::codec;

    use crate::Deployment;

    #[test]
    fn the_options_come_back_and_cost_nothing_if_unused() {
        let plain = Deployment::new("a", "b");
        assert_eq!(codec::encode(&plain), codec::encode(&("a", "b", 3_u32, 1_u32, None::<&str>, false)));
        let zones = [plain.clone(), plain.clone().with_zone("eu"), plain.with_zone("\0[null,true,0]")];
        for deployment in
            zones.into_iter().flat_map(|it| [it.clone(), it.clone().ordered(), it.with_split_at(7)])
        {
            assert_eq!(codec::decode::<Deployment>(&codec::encode(&deployment)).unwrap(), deployment);
            let json = serde_json::to_value(&deployment).unwrap();
            assert_eq!(json.get("ordered").is_some(), deployment.ordered);
            assert_eq!(serde_json::from_value::<Deployment>(json).unwrap(), deployment);
        }
    }
}
