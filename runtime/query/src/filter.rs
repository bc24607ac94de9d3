//! The conditions of `where`. All must hold.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{
    field::Field,
    index::IndexKind,
    scalar::{ByteRange, Scalar},
    text,
};

const MAX_CONDITIONS: usize = 64;
const MAX_ALTERNATIVES: usize = 1000;
const OPERATORS: &str =
    "$eq, $ne, $in, $gt, $gte, $lt, $lte, $all, $any, $prefix, $suffix, $contains or $phrase";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Filter(pub Vec<Condition>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Condition {
    pub field: String,
    /// The kind of index that its operator is for. Most are for any.
    pub needs: Option<IndexKind>,
    pub test: Test,
}

/// For tags, it must hold for one of them. Only [`Self::Not`] must hold for all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Test {
    /// In order, and apart.
    Within(Vec<ByteRange>),
    Not(Scalar),
    Suffix(String),
    /// This and the next are folded.
    Contains(String),
    Phrase(Vec<String>),
}

impl Filter {
    pub fn parse(fields: &Map<String, Value>) -> Result<Self, String> {
        let mut filter = Self::default();
        for (field, wanted) in fields {
            let flawed = |cause| format!("the condition on {field:?} {cause}");
            match wanted {
                _ if field.starts_with('$') => {
                    return Err(format!(
                        r#"{field:?} stands where a field's name belongs; write it like {{"total": {{"$gte": 10}}}}, and use $in for alternatives"#
                    ));
                }
                Value::Object(operators) if operators.is_empty() => {
                    return Err(flawed(format!("is empty; give it a value, or {OPERATORS}")));
                }
                Value::Object(operators) => (operators.iter()).try_for_each(|(operator, operand)| {
                    filter.add(field, operator, operand).map_err(flawed)
                })?,
                Value::Array(_) => {
                    return Err(flawed("is an array; put it under $in, $all or $any".to_owned()));
                }
                value => filter.add(field, "$eq", value).map_err(flawed)?,
            }
        }
        if filter.0.len() > MAX_CONDITIONS {
            return Err(format!(
                "the filter has over {MAX_CONDITIONS} conditions, counting each string of $all"
            ));
        }
        Ok(filter)
    }

    fn add(&mut self, field: &str, operator: &str, operand: &Value) -> Result<(), String> {
        let needs = |what: &str| format!("needs {what} for {operator}");
        let scalar =
            || Scalar::of_json(operand).ok_or_else(|| needs("null, a boolean, a number or a string"));
        let string = || operand.as_str().ok_or_else(|| needs("a string"));
        let array = |what: &str, read: fn(&Value) -> Option<Scalar>| {
            let elements = operand.as_array().filter(|it| it.len() <= MAX_ALTERNATIVES);
            let scalars = elements.and_then(|it| it.iter().map(read).collect::<Option<Vec<_>>>());
            scalars.ok_or_else(|| needs(&format!("an array of up to {MAX_ALTERNATIVES} {what}")))
        };
        let tags = || array("strings", |tag| tag.as_str().map(Scalar::of_text));
        let mut add = |needs, test| self.0.push(Condition { field: field.to_owned(), needs, test });
        match operator {
            "$eq" => add(None, Test::any_of(vec![scalar()?])),
            "$ne" => add(None, Test::Not(scalar()?)),
            "$in" => add(None, Test::any_of(array("values that are no arrays or objects", Scalar::of_json)?)),
            "$gt" | "$gte" | "$lt" | "$lte" => add(None, Test::comparison(operator, &scalar()?)),
            "$any" => add(Some(IndexKind::Tags), Test::any_of(tags()?)),
            "$all" if tags()?.is_empty() => return Err(needs("at least one string")),
            "$all" => tags()?.into_iter().for_each(|tag| add(Some(IndexKind::Tags), Test::any_of(vec![tag]))),
            "$prefix" => add(None, Test::Within(vec![ByteRange::of_strings_starting_with(string()?)])),
            "$suffix" => add(None, Test::Suffix(string()?.to_owned())),
            "$contains" => add(Some(IndexKind::Substring), Test::Contains(text::fold(string()?))),
            "$phrase" => match &text::words(&text::fold(string()?))[..] {
                [] => return Err(needs("at least one word")),
                words => {
                    add(Some(IndexKind::Phrase), Test::Phrase(words.iter().map(|&it| it.into()).collect()))
                }
            },
            _ => return Err(format!("has the operator {operator:?}; use {OPERATORS}")),
        }
        Ok(())
    }
}

impl Test {
    fn any_of(mut scalars: Vec<Scalar>) -> Self {
        scalars.sort();
        scalars.dedup();
        Self::Within(scalars.iter().map(|scalar| ByteRange::starting_with(scalar.as_bytes())).collect())
    }

    fn comparison(operator: &str, bound: &Scalar) -> Self {
        let (all, equal) = (bound.comparable(), ByteRange::starting_with(bound.as_bytes()));
        Self::Within(vec![match operator {
            "$gt" => ByteRange { start: equal.end, ..all },
            "$gte" => ByteRange { start: equal.start, ..all },
            "$lt" => ByteRange { end: equal.start, ..all },
            _ => ByteRange { end: equal.end, ..all },
        }])
    }

    pub fn holds_for(&self, field: &Field) -> bool {
        let mut scalars = field.scalars().iter();
        match self {
            Self::Not(_) => *field != Field::LeftOut && scalars.all(|scalar| self.holds_for_one(scalar)),
            _ => scalars.any(|scalar| self.holds_for_one(scalar)),
        }
    }

    pub fn holds_for_one(&self, scalar: &Scalar) -> bool {
        match self {
            Self::Within(ranges) => {
                let first_behind = ranges.partition_point(|range| *range.end <= *scalar.as_bytes());
                ranges.get(first_behind).is_some_and(|range| range.contains(scalar.as_bytes()))
            }
            Self::Not(other) => scalar != other,
            Self::Suffix(suffix) => scalar.as_text().is_some_and(|text| text.ends_with(suffix)),
            Self::Contains(part) => scalar.as_text().is_some_and(|text| text::fold(&text).contains(part)),
            Self::Phrase(phrase) => scalar.as_text().is_some_and(|text| {
                text::words(&text::fold(&text)).windows(phrase.len().max(1)).any(|words| words == phrase)
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::index::Index;

    fn parse(condition: &Value) -> Result<Filter, String> {
        Filter::parse(json!({"f": condition}).as_object().unwrap())
    }

    /// Returns those of the values that the condition holds for.
    fn passing(condition: Value, values: &Value) -> Value {
        let filter = parse(&condition).unwrap();
        let holds = |value: &&Value| {
            let kind = if value.is_array() { IndexKind::Tags } else { IndexKind::Value };
            let field = Field::of(&Index::new("f", "get").with_kind(kind), value.to_string().as_bytes());
            filter.0.iter().all(|it| it.test.holds_for(field.as_ref().unwrap_or(&Field::LeftOut)))
        };
        values.as_array().unwrap().iter().filter(holds).cloned().collect()
    }

    #[test]
    fn values_compare_within_their_type() {
        let values = json!([null, true, -1, 10, 10.5, "", "10", "ab", "b", {}]);
        for (condition, expected) in [
            (json!(10.0), json!([10])),
            (json!(null), json!([null])),
            (json!({"$ne": "10"}), json!([null, true, -1, 10, 10.5, "", "ab", "b"])),
            (json!({"$in": ["b", 10, true, 10]}), json!([true, 10, "b"])),
            (json!({"$in": []}), json!([])),
            (json!({"$gt": 10}), json!([10.5])),
            (json!({"$gte": -1, "$lt": 10.5}), json!([-1, 10])),
            (json!({"$lte": "ab"}), json!(["", "10", "ab"])),
            (json!({"$gt": "a"}), json!(["ab", "b"])),
            (json!({"$prefix": "a"}), json!(["ab"])),
            (json!({"$suffix": "b"}), json!(["ab", "b"])),
        ] {
            assert_eq!(passing(condition, &values), expected);
        }
    }

    #[test]
    fn tags_are_tested_one_by_one() {
        let values = json!([[], ["a"], ["a", "b"], ["c"]]);
        assert_eq!(passing(json!("a"), &values), json!([["a"], ["a", "b"]]));
        assert_eq!(passing(json!({"$all": ["b", "a"]}), &values), json!([["a", "b"]]));
        assert_eq!(passing(json!({"$any": ["b", "c"]}), &values), json!([["a", "b"], ["c"]]));
        assert_eq!(passing(json!({"$ne": "a"}), &values), json!([[], ["c"]]));
    }

    #[test]
    fn texts_are_found_whatever_their_case_form_and_script() {
        let values =
            json!(["Große Straße", "Cafe\u{301} au lait", "ΟΔΟΣ", "東京都に行く", "ｶﾀｶﾅ", "a red-hot car"]);
        for (operator, wanted, place) in [
            ("$contains", "STRASSE", Some(0)),
            ("$contains", "AFÉ", Some(1)),
            ("$contains", "afe", None),
            ("$contains", "οδος", Some(2)),
            ("$contains", "京都", Some(3)),
            ("$contains", "タカ", Some(4)),
            ("$phrase", " CAFÉ  au ", Some(1)),
            ("$phrase", "東京", Some(3)),
            ("$phrase", "red hot", Some(5)),
            ("$phrase", "hot red", None),
            ("$phrase", "ed hot", None),
        ] {
            let expected = Value::from_iter(place.map(|place| values[place].clone()));
            assert_eq!(passing(json!({operator: wanted}), &values), expected, "{wanted}");
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for (condition, words) in [
            (json!(["a"]), "$in, $all or $any"),
            (json!({}), "is empty"),
            (json!({"gte": 1}), r#"the operator "gte""#),
            (json!({"$in": "a"}), "needs an array"),
            (json!({"$all": []}), "at least one string"),
            (json!({"$phrase": "?"}), "at least one word"),
            (json!({"$all": vec!["a"; 65]}), "over 64"),
        ] {
            assert!(parse(&condition).unwrap_err().contains(words), "{condition}");
        }
    }
}
